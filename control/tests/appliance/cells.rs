//! Plain writes over NVMe/TCP, and what a kill may leave of them.

use skink_drivers::nvme::{Status, nvm};

use crate::harness::Host;

/// Each is written whole, by one command, and never by two at once.
const CELLS: usize = 3000;
const CELL_BLOCKS: u64 = 7;
const CELL_BYTES: usize = CELL_BLOCKS as usize * 4096;

fn contents(cell: usize, tag: u32) -> Vec<u8> {
    [tag, if tag == 0 { 0 } else { cell as u32 }]
        .map(u32::to_le_bytes)
        .as_flattened()
        .repeat(CELL_BYTES / 8)
}

/// What each cell holds, and what a write in flight may have made it.
pub struct Cells(Vec<(u32, Option<u32>)>);

impl Cells {
    pub fn new() -> Self {
        Self(vec![(0, None); CELLS])
    }

    pub fn churn(&mut self, host: &mut Host, rng: &mut fastrand::Rng, commands: usize) {
        let mut issued = 0;
        while issued < commands {
            let cell = rng.usize(..CELLS);
            if self.0[cell].1.is_none() && host.queue.in_flight() < 64 {
                let tag = if rng.u8(..16) == 0 { 0 } else { rng.u32(1..) };
                let (opcode, data) = if tag == 0 {
                    (nvm::WRITE_ZEROES, Vec::new())
                } else {
                    (nvm::WRITE, contents(cell, tag))
                };
                host.queue.submit(
                    cell as u64,
                    host.command(opcode, cell as u64 * CELL_BLOCKS, CELL_BYTES),
                    &data,
                    0,
                );
                (self.0[cell].1, issued) = (Some(tag), issued + 1);
            } else {
                host.queue.wait();
            }
            let acknowledge = |answer: skink_nvmf::host::Answer<'_>| {
                assert_eq!(answer.status, Status::SUCCESS);
                let (held, pending) = &mut self.0[answer.token as usize];
                *held = pending.take().unwrap();
            };
            host.queue.poll(acknowledge).unwrap();
        }
    }

    pub fn verify(&mut self, host: &mut Host) {
        for (group, cells) in self.0.chunks_mut(30).enumerate() {
            let data = host.read(group as u64 * 30 * CELL_BLOCKS, 30 * CELL_BYTES);
            for ((found, (held, pending)), cell) in
                data.chunks(CELL_BYTES).zip(cells).zip(group * 30..)
            {
                let tag = [Some(*held), pending.take()]
                    .into_iter()
                    .flatten()
                    .find(|&tag| found == contents(cell, tag));
                *held = tag.unwrap_or_else(|| {
                    panic!("cell {cell} lost an acknowledged write, or holds part of one")
                });
            }
        }
    }
}

/// How often a test kills the appliance.
pub fn kills(usual: u32) -> u32 {
    std::env::var("SKINK_KILLS").map_or(usual, |count| count.parse().unwrap())
}
