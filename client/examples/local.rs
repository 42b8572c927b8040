//! Runs a store in this process, and counts in it how often this has been run.
//!
//! ```sh
//! skink format --link nvme:0000:00:10.0        # or a file, like a.img:1G
//! cargo run -p skink-client --example local -- skink-data
//! ```

use skink_client::{Error, Isolation, Store, StoreOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = std::env::args().nth(1).ok_or("usage: local DIR")?;
    let store = Store::open(directory, &StoreOptions::default())?;
    let client = store.client();
    let volume = match client.volume("counter") {
        Err(Error::NoVolume(name)) => store.create_volume(&name, 4096)?,
        found => found?,
    };
    let runs = client.transact(Isolation::Serializable, |tx| {
        let runs = u64::from_le_bytes(tx.read(&volume, 0..8)?.try_into().expect("8 bytes")) + 1;
        tx.write(&volume, 0, &runs.to_le_bytes()).map(|()| runs)
    })?;
    println!("run {runs}");
    Ok(store.close()?)
}
