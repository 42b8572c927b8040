//! Calls a stored program with standard input, and prints its output.
//!
//! ```sh
//! printf default | cargo run -p skink-client --example call -- 127.0.0.1:4420 counter
//! ```
//!
//! A `/dev/ngXnY` will do in place of the address.

use std::io::{Read, Write};

use skink_client::{Client, Options, Program};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, target, name] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: call ADDR:PORT|/dev/ngXnY PROGRAM".into());
    };
    let client = match target.parse() {
        Ok(address) => Client::connect(Options::new(address))?,
        Err(_) => Client::kernel(target.as_ref())?,
    };
    let mut input = Vec::new();
    std::io::stdin().read_to_end(&mut input)?;
    Ok(std::io::stdout().write_all(&client.call(&Program::new(name)?, &input)?)?)
}
