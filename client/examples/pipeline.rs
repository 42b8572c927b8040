//! Keeps 64 transactions in flight from one thread, on a store in this process's memory. All write
//! to one block, and all commit, since each marks its own 16 bytes.
//!
//! ```sh
//! cargo run -p skink-client --example pipeline
//! ```

use skink_client::{Isolation, Store, StoreOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    std::fs::write(directory.path().join("skink.toml"), r#"links = ["mem:128M"]"#)?;
    let store = Store::open(&directory, &StoreOptions::default())?;
    let (client, volume) = (store.client(), store.create_volume("v", 4096)?);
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
    Ok(store.close()?)
}
