//! Gives a host and a client what a target might answer.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener};
use std::time::Duration;

use skink_client::{Bounds, Client, Error, Isolation, Program, Stamp};
use skink_drivers::nvme::{Command, Completion, nvm};
use skink_nvmf::host::{Options, Queue};
use skink_nvmf::wire::{self, Framing, Initialize, Transfer};

use crate::input::Input;
use crate::liar::Liar;
use crate::sample::SAMPLE;

fn pdus(framing: Framing, input: &mut Input<'_>) -> Vec<u8> {
    let (mut all, limit) = (Vec::new(), 4096.into());
    let greeting = Initialize { dgst: framing.dgst(), limit, ..Initialize::default() };
    Framing::default().encode(&mut all, wire::IC_RESP, 0, &greeting, 0);
    let mut start = 0;
    while !input.is_empty() {
        if input.one_in(8) {
            let end = all.len().min(start + 28);
            input.change(&mut all[start..end], 1);
        }
        let (cid, length) = ((input.below(4) as u16).into(), input.pick(&[512, 4096, 16384, 1]));
        let transfer = Transfer::new(cid, 0, input.pick(&[0, 0, 512, 4096]), length);
        start = all.len();
        match input.below(3) {
            0 => framing.encode(
                &mut all,
                wire::RESPONSE,
                0,
                &Completion { cid, ..Completion::default() },
                0,
            ),
            1 => framing.encode(&mut all, wire::R2T, 0, &transfer, 0),
            _ => {
                framing.encode(&mut all, wire::C2H_DATA, input.byte() & 12, &transfer, length);
                all.resize(all.len() + length + 4 * usize::from(framing.data_digest), 0);
            }
        }
    }
    all
}

fn fool_a_host(input: &mut Input<'_>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let mut options = Options::new(listener.local_addr().unwrap());
    options.framing = Framing::new(input.byte() % 4, 0);
    let pdus = pdus(options.framing, input);
    let target = std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
        let _ = socket.write_all(&pdus).and(socket.shutdown(Shutdown::Write));
        let _ = socket.read_to_end(&mut Vec::new());
    });
    if let Ok(mut queue) = Queue::open(&options, "nqn.s", 4) {
        let mut result = Ok(());
        while result.is_ok() {
            for length in [4096, 0, 512, 0].into_iter().skip(queue.in_flight()) {
                let (opcode, data) =
                    if length == 0 { (nvm::WRITE, &[1; 16384][..]) } else { (nvm::READ, &[][..]) };
                queue.submit(length as u64, Command::new(opcode, 1, [0; 3]), data, length);
            }
            queue.wait();
            result = queue
                .poll(|it| assert!(it.status.ok().is_err() || it.data.len() as u64 == it.token));
        }
    }
    target.join().unwrap();
}

fn fool_a_client(input: &Input<'_>) -> Result<(), Error> {
    let machine = SAMPLE.copy().open(1, false).unwrap();
    let client = Client::over(Liar { machine, lies: input.0.to_vec(), answers: Vec::new() });
    let volume = &client.volume("v")?;
    let _ =
        (client.is_blank(volume), client.read(volume, 100..9000), client.write(volume, 1, b"x"));
    let _ = (client.flush(), client.costs(volume, 0, Bounds::ANY));
    let _ = client.read_cheapest(volume, 0..8192, Bounds::ANY);
    let _ = client.call(&Program::new("m")?, b"input");
    let latest = client.versions(volume).map_or(Stamp(0), |it| *it.end());
    let _ = client.open_snapshot(volume, latest).and_then(|mut it| it.read(0..4096));
    let mut tx = client.begin(Isolation::Serializable)?;
    tx.write(volume, 10, b"some")?;
    tx.read_marked(volume, 0..5000)?;
    let mut tx = client.take_over(tx.release()?)?;
    tx.read(volume, 0..5000)?;
    tx.commit().map(drop)
}

pub fn answers(bytes: &[u8]) {
    let input = &mut Input(bytes);
    if input.one_in(2) {
        fool_a_host(input);
    } else {
        assert!(fool_a_client(input).is_ok() || bytes.len() > 1);
    }
}
