//! Persistent reservations.

use skink_client::{Bounds, Client, Error, IoError, Isolation};
use skink_drivers::nvme::{Command, Status, admin, log, nvm};
use skink_nvmf::host::Options;

use crate::harness::{Appliance, Host, Site, status};

const WRITE_EXCLUSIVE: u32 = 1 << 8;
const EXCLUSIVE_ACCESS: u32 = 2 << 8;
const PREEMPT: u32 = 1;

fn identity(appliance: &Appliance, number: u128) -> Options {
    let mut options = appliance.options_as(&format!("nqn.{number}"));
    options.host_id = uuid::Uuid::from_u128(number);
    options
}

fn ask(host: &mut Host, opcode: u8, action: u32, keys: [u64; 2]) -> Status {
    status(host.queue.run(
        Command::new(opcode, 1, [action, 0, 0]),
        keys.map(u64::to_le_bytes).as_flattened(),
        0,
    ))
}

/// Hosts 1 and 2, registered under those keys.
fn registered(appliance: &Appliance) -> [Host; 2] {
    [1, 2].map(|number| {
        let mut host = Host::connect(&identity(appliance, number.into()));
        assert_eq!(ask(&mut host, nvm::RESERVATION_REGISTER, 0, [0, number]), Status::SUCCESS);
        host
    })
}

#[test]
fn a_reservation_binds_every_way_in_and_outlasts_a_kill_and_a_rollback() {
    let site = Site::new();
    site.ok("snapshot create v@s");
    let appliance = site.serve("");
    let ([mut first, mut second], early) = (registered(&appliance), appliance.client());
    let mut begun = early.begin(Isolation::Snapshot).unwrap();
    begun.write(&early.volume("v").unwrap(), 0, &[9; 4096]).unwrap();
    assert_eq!(ask(&mut first, nvm::RESERVATION_ACQUIRE, 9 << 8, [1, 0]), Status::INVALID_FIELD);
    assert_eq!(
        ask(&mut first, nvm::RESERVATION_ACQUIRE, EXCLUSIVE_ACCESS, [2, 0]),
        Status::RESERVATION_CONFLICT
    );
    assert_eq!(
        ask(&mut first, nvm::RESERVATION_ACQUIRE, EXCLUSIVE_ACCESS, [1, 0]),
        Status::SUCCESS
    );
    assert_eq!(
        ask(&mut second, nvm::RESERVATION_ACQUIRE, EXCLUSIVE_ACCESS, [2, 0]),
        Status::RESERVATION_CONFLICT
    );
    let reserved = Some(Error::Store(IoError::Reserved));
    assert_eq!(begun.commit().err(), reserved);
    let mut passed_on = early.begin(Isolation::Snapshot).unwrap();
    passed_on.write(&early.volume("v").unwrap(), 0, &[9; 4096]).unwrap();
    assert_eq!(passed_on.release().err(), reserved);

    drop(appliance);
    site.ok("snapshot rollback v@s");
    let appliance = site.serve("");
    let mut second = Host::connect(&identity(&appliance, 2));
    let refusals = [
        status(second.try_read(0, 4096)),
        second.send(nvm::WRITE, 0, &[2; 4096]),
        second.discard(&[(0, 1)]),
    ];
    assert_eq!(refusals, [Status::RESERVATION_CONFLICT; 3]);
    let [holder, other] =
        [1, 2].map(|number| Client::connect(identity(&appliance, number)).unwrap());
    let volume = other.volume("v").unwrap();
    assert_eq!(other.begin(Isolation::Snapshot).unwrap().read(&volume, 0..1).err(), reserved);
    assert_eq!(other.read_cheapest(&volume, 0..1, Bounds::ANY).err(), reserved);
    holder.transact(Isolation::Serializable, |tx| tx.write(&volume, 0, b"held")).unwrap();
    site.feed("program load p -", crate::programs::module("mark", "").as_bytes());
    let program = skink_client::Program::new("p").unwrap();
    assert_eq!(other.call(&program, b"v").err(), reserved);
    assert_eq!(holder.read(&volume, 8..12).unwrap(), [0; 4]);
    holder.call(&program, b"v").unwrap();
    assert!(String::from_utf8_lossy(&site.run("write v", b"owner").stderr).contains("reserved"));
    assert!(site.text("status").contains("0x1  exclusive-access  nqn.1"));

    let report = |eds| Command::new(nvm::RESERVATION_REPORT, 1, [47, eds, 0]);
    assert_eq!(status(second.queue.run(report(0), &[], 192)), Status::HOST_IDENTIFIER_FORMAT);
    let (_, report) = second.queue.run(report(1), &[], 192).unwrap();
    assert_eq!(
        (&report[..10], report[66], report[72], report[130]),
        (&[2, 0, 0, 0, 2, 2, 0, 0, 0, 1][..], 1, 1, 0)
    );
    site.ok("volume unreserve v");
    assert_eq!(second.read(0, 4096)[..4], *b"held");
}

#[test]
fn no_write_of_the_victim_lands_after_a_preemption() {
    let site = Site::new();
    let appliance = site.serve("");
    let [mut victim, mut rival] = registered(&appliance);
    assert_eq!(
        ask(&mut victim, nvm::RESERVATION_ACQUIRE, WRITE_EXCLUSIVE, [1, 0]),
        Status::SUCCESS
    );
    // The limit keeps its writes waiting in the store.
    site.ok("volume set v --max-iops 20");
    (0..100).for_each(|block| {
        victim.queue.submit(block, victim.command(nvm::WRITE, block, 4096), &[1; 4096], 0)
    });
    let mut statuses = Vec::new();
    while statuses.is_empty() {
        victim.queue.poll(|answer| statuses.push(answer.status)).unwrap();
    }
    assert_eq!(
        ask(&mut rival, nvm::RESERVATION_ACQUIRE, WRITE_EXCLUSIVE | PREEMPT, [2, 1]),
        Status::SUCCESS
    );
    site.ok("snapshot create v@fenced");
    site.ok("volume set v --max-iops 0");
    while victim.queue.in_flight() > 0 {
        victim.queue.poll(|answer| statuses.push(answer.status)).unwrap();
    }
    let data = rival.read(0, 100 * 4096);
    assert!(data == site.ok("read v@fenced --length 409600"));
    let written = statuses.iter().filter(|&&it| it == Status::SUCCESS).count();
    assert_eq!(
        (data.iter().filter(|&&it| it == 1).count() / 4096, statuses[99]),
        (written, Status::RESERVATION_CONFLICT)
    );

    let (event, _) =
        victim.session.admin.run(Command::new(admin::ASYNC_EVENT, 0, [0; 3]), &[], 0).unwrap();
    let notice = victim.session.log_page(log::RESERVATION_NOTICES, 0, 64).unwrap();
    assert_eq!((event, notice[0], notice[8], notice[12]), (0x80_0006, 1, 1, 1));
    assert_eq!(rival.session.log_page(log::RESERVATION_NOTICES, 0, 64).unwrap(), [0; 64]);
}
