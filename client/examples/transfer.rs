//! Moves 10 from one account to another, with blocking calls.
//!
//! ```sh
//! cargo run --release -- serve &
//! cargo run -p skink-client --example transfer -- 127.0.0.1:4420 default
//! ```
//!
//! It changes the volume's first 8 KiB. A `/dev/ngXnY` will do in place of the address.

use skink_client::{Client, Error, Isolation, Options, Transaction, Volume};

/// A library's operation, which works alone or as part of its caller's transaction.
fn add(tx: &mut Transaction, volume: &Volume, account: u64, amount: i64) -> Result<i64, Error> {
    tx.nest(|tx| {
        let offset = account * 4096;
        let bytes = tx.read_marked(volume, offset..offset + 8)?;
        let balance = i64::from_le_bytes(bytes.try_into().expect("8 bytes")).wrapping_add(amount);
        tx.write_marked(volume, offset, &balance.to_le_bytes())?;
        Ok(balance)
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, target, name] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: transfer ADDR:PORT|/dev/ngXnY VOLUME".into());
    };
    let client = match target.parse() {
        Ok(address) => Client::connect(Options::new(address))?,
        Err(_) => Client::kernel(target.as_ref())?,
    };
    let volume = client.volume(name)?;
    let balances = client.transact(Isolation::Serializable, |tx| {
        Ok::<_, Error>([add(tx, &volume, 0, -10)?, add(tx, &volume, 1, 10)?])
    })?;
    println!("the balances are now {balances:?}");
    Ok(())
}
