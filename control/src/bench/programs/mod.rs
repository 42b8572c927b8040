//! `bench programs`: the examples at a running appliance, against the same work in its client.

mod lineitem;
mod lookup;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;
use skink_client::{Client, Options, Program, Volume};

use super::scratch;
use crate::appliance::Appliance;
use crate::args::Listing;
use crate::directory::Directory;
use crate::output;
use crate::rpc::programs::Method;
use crate::units::Size;

#[derive(clap::Args)]
pub struct ProgramsArgs {
    /// Has lookup.wasm and scan.wasm, from programs/examples/build
    folder: PathBuf,
    /// How many lookups of each kind
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = crate::args::values::count_in(1..=u32::MAX))]
    lookups: u32,
    /// How many rows of TPC-H's lineitem
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = crate::args::values::count_in(10..=6_000_000u32))]
    rows: u32,
    #[command(flatten)]
    listing: Listing,
}

#[derive(Serialize)]
struct Report {
    lookup: lookup::Latencies,
    scans: Vec<lineitem::Compared>,
}

/// Runs `work` with a scratch volume that it half fills, and the module in `file` under the same name.
fn with_program<T>(
    appliance: &mut Appliance,
    client: &Client,
    (file, size): (&Path, u64),
    work: impl FnOnce(&Volume, &Program) -> Result<T>,
) -> Result<T> {
    scratch::ensure_room(&scratch::survey(appliance)?, size / 2, "use a larger store")?;
    scratch::with_volumes(appliance, &[size], Default::default(), |appliance, names| {
        let volume = client.volume(names[0].as_str())?;
        let program = crate::commands::programs::load(appliance, names[0].clone(), file, false)?;
        let result = work(&volume, &program.clone().into());
        appliance.manage::<()>(Method::Unload { program }).and(result)
    })
}

pub fn run(directory: &Directory, args: &ProgramsArgs) -> Result<()> {
    super::stop_on_signal()?;
    let socket = directory.connect()?.filter(|it| it.serving().is_some());
    let socket = socket.context("this measures NVMe/TCP; start `skink serve` first")?;
    let client = &Client::connect(Options::new(socket.serving().expect("it serves").reachable()))?;
    let (appliance, file) = (&mut Appliance::Running(socket), |name| args.folder.join(name));
    let lookup =
        with_program(appliance, client, (&file("lookup.wasm"), 16 << 20), |volume, program| {
            lookup::measure(client, volume, program, args.lookups)
        })?;
    let table = lineitem::generate(args.rows as usize);
    let scans = with_program(
        appliance,
        client,
        (&file("scan.wasm"), 2 * table.len() as u64),
        |volume, program| lineitem::measure(client, volume, program, &table),
    )?;
    if args.listing.json {
        return output::json(&Report { lookup, scans });
    }
    let ways = [
        ("the program", lookup.program),
        ("the client's walk", lookup.walk),
        ("the client, knowing the leaf", lookup.hinted),
    ];
    output::table(
        ["LOOKUP BY", "MEDIAN"],
        ways.map(|(way, it)| [way.to_owned(), format!("{it:.1} µs")]),
    )?;
    let row = |it: &lineitem::Compared| {
        let cost = |it: lineitem::Cost| format!("{} in {:.0} ms", Size(it.bytes), it.seconds * 1e3);
        [it.query.to_owned(), it.rows.to_string(), cost(it.program), cost(it.client)]
    };
    output::line("")?;
    output::table(["QUERY", "ROWS", "BY THE PROGRAM", "BY THE CLIENT"], scans.iter().map(row))
}
