//! Runs reads through the NVMe driver against the fake, for `scripts/compare driver` to count their
//! instructions. The arguments are the reads, their pages, and how many are in flight.

use skink_drivers::fake::{Fake, Medium, Nvme};
use skink_drivers::ssd::Controller;
use skink_drivers::{Arena, Device, DeviceBlock, Io, Operation};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let numbers: Result<Vec<usize>, _> = std::env::args().skip(1).map(|it| it.parse()).collect();
    let [reads, pages, depth] = numbers?[..] else {
        return Err("usage: instructions READS PAGES DEPTH".into());
    };
    let fake = Fake::new(Nvme::new(Medium::new(1 << 20, 4096)))?;
    let device = Controller::start("fake", fake, Default::default())?.namespace("fake", 1)?;
    let arena = Arena::new(pages * depth)?;
    let (mut queue, mut allocator) = (device.queue(&arena)?, arena.allocator());
    let read = |at| {
        Io::new(
            Operation::Read,
            DeviceBlock(at),
            (0..pages).map(|_| allocator.take()).collect(),
            at,
        )
    };
    let mut ios: Vec<Io> = (0..depth as u64).map(read).collect();
    for _ in 0..reads / depth {
        ios.drain(..).for_each(|io| queue.submit(io));
        while ios.len() < depth {
            queue.poll(&mut ios);
        }
        ios.iter().try_for_each(|io| io.result)?;
    }
    Ok(())
}
