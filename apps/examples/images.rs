//! An image store: pictures in a hash table, and their dates in a B-tree, changed in one transaction.
//!
//! ```sh
//! skink volume create images --size 1G && skink kv format images --index hash
//! skink volume create dates --size 64M && skink kv format dates --index btree
//! cargo run -p skink-apps --example images -- 127.0.0.1:4420 add cat 2026-03-04 threads <cat.jpg
//! cargo run -p skink-apps --example images -- 127.0.0.1:4420 list 2026-03-01 2026-04-01
//! cargo run -p skink-apps --example images -- 127.0.0.1:4420 get cat >copy.jpg
//! ```
//!
//! The last word of `add` says what the transaction spans: `libraries`, `threads` or `processes`.

use std::io::{Read, Write};
use std::process::Command;

use skink_apps::kv::Kv;
use skink_client::{Client, Isolation, Options, Transaction, TxHandle};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const DATE_BYTES: usize = "2026-03-04".len();

struct Album {
    client: Client,
    /// By name: the date, and then the picture.
    images: Kv,
    /// The date and then the name, with no value.
    dates: Kv,
}

impl Album {
    fn open(address: &str) -> Result<Self> {
        let client = Client::connect(Options::new(address.parse()?))?;
        let images = Kv::open(&client, &client.volume("images")?)?;
        Ok(Self { dates: Kv::open(&client, &client.volume("dates")?)?, images, client })
    }

    /// Returns the date that it had before, or nothing.
    fn store(
        &self,
        tx: &mut Transaction,
        name: &str,
        date: &str,
        picture: &[u8],
    ) -> Result<String> {
        let mut images = self.images.within(tx);
        let old = images.get(name.as_bytes())?.unwrap_or_default();
        images.put(name.as_bytes(), &[date.as_bytes(), picture].concat())?;
        Ok(String::from_utf8_lossy(old.get(..DATE_BYTES).unwrap_or_default()).into())
    }

    fn index(&self, tx: &mut Transaction, name: &str, date: &str, old_date: &str) -> Result<()> {
        let mut dates = self.dates.within(tx);
        dates.delete(format!("{old_date} {name}").as_bytes())?;
        Ok(dates.put(format!("{date} {name}").as_bytes(), b"")?)
    }

    /// Does the second half for whoever has released the transaction, and releases it again.
    fn index_for(&self, handle: TxHandle, name: &str, date: &str, old_date: &str) -> Result<()> {
        let mut tx = self.client.take_over(handle)?;
        self.index(&mut tx, name, date, old_date)?;
        Ok(tx.release().map(drop)?)
    }

    fn add(&self, address: &str, name: &str, date: &str, span: &str, picture: &[u8]) -> Result<()> {
        loop {
            let mut tx = self.client.begin(Isolation::Serializable)?;
            let old = self.store(&mut tx, name, date, picture)?;
            if span == "libraries" {
                self.index(&mut tx, name, date, &old)?;
            } else {
                let handle = tx.release()?;
                let indexed = match span {
                    "threads" => std::thread::scope(|scope| {
                        let other = scope.spawn(|| self.index_for(handle, name, date, &old));
                        other.join().expect("it does not panic").is_ok()
                    }),
                    _ => {
                        let words = [address, "index", &handle.to_string(), name, date, &old];
                        Command::new(std::env::current_exe()?).args(words).status()?.success()
                    }
                };
                if !indexed {
                    self.client.resolve(handle)?;
                    return Err("the date could not be indexed, so nothing was stored".into());
                }
                tx = self.client.take_over(handle)?;
            }
            match tx.commit() {
                Err(error) if error.is_retryable() => {}
                result => return Ok(result.map(drop)?),
            }
        }
    }
}

fn main() -> Result<()> {
    let words: Vec<_> = std::env::args().skip(1).collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [address, "add", name, date, span @ ("libraries" | "threads" | "processes")] if date.len() == DATE_BYTES => {
            let mut picture = Vec::new();
            std::io::stdin().read_to_end(&mut picture)?;
            Album::open(address)?.add(address, name, date, span, &picture)
        }
        [address, "index", handle, name, date, old] => Album::open(address)?.index_for(handle.parse()?, name, date, old),
        [address, "get", name] => {
            let stored = Album::open(address)?.images.get(name.as_bytes())?.ok_or("there is no such image")?;
            Ok(std::io::stdout().write_all(stored.get(DATE_BYTES..).unwrap_or_default())?)
        }
        [address, "list", from, until] => {
            for entry in Album::open(address)?.dates.snapshot()?.range(from..until)? {
                writeln!(std::io::stdout(), "{}", String::from_utf8_lossy(&entry?.0))?;
            }
            Ok(())
        }
        _ => Err("usage: images ADDR:PORT (add NAME YYYY-MM-DD libraries|threads|processes | get NAME | list FROM UNTIL)".into()),
    }
}
