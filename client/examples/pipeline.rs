//! Keeps 64 transactions in flight from one thread, on a store in this process's memory. All write
//! to one block, and all commit, since each marks its own 16 bytes.
//!
//! ```sh
//! cargo run -p skink-client --example pipeline
//! ```

use std::sync::Arc;

use skink_client::{Client, Isolation};
use skink_dataplane::{Change, FormatOptions, NoFrontend, Reactors, Settings, Topology};
use skink_drivers::Device;
use skink_drivers::memory::MemoryDevice;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let device: Arc<dyn Device> = Arc::new(MemoryDevice::new("memory", 1 << 15));
    skink_dataplane::format(&Topology::chain([device.clone()]), &FormatOptions::random())?;
    let cores = skink_dataplane::open(&vec![device], Settings::default())?;
    let reactors = Reactors::start(cores.into_iter().map(|core| (core, NoFrontend, None)))?;
    let (name, uuid, block_size) = ("v".parse()?, uuid::Uuid::new_v4(), Default::default());
    reactors
        .handle()
        .change(Change::Create { name, uuid, size: 4096, block_size, sync: false })
        .wait()?;

    let client = Client::local(reactors.handle().clone());
    let volume = client.volume("v")?;
    let beginnings: Vec<_> = (0..64).map(|_| client.start_begin(Isolation::Serializable)).collect();
    let mut commits = Vec::new();
    for (beginning, slot) in beginnings.into_iter().zip(0..) {
        let mut tx = beginning.wait()?;
        tx.write_marked(&volume, 16 * u64::from(slot), &[slot; 16])?;
        commits.push(tx.start_commit());
    }
    while !commits.is_empty() {
        client.wait();
        for commit in commits.extract_if(.., |commit| commit.is_ready()) {
            commit.wait()?;
        }
    }
    let block = client.read(&volume, 0..1024)?;
    println!("merged: {:?}", block.iter().step_by(16).collect::<Vec<_>>());
    Ok(reactors.stop()?)
}
