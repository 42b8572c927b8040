//! The `skink` command. It is a library only for the fuzzer, and no interface for others.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod appliance;
mod args;
mod bench;
mod commands;
mod hangups;
mod metrics;
mod output;
mod over_socket;
mod ports;
mod rpc;
mod top;

use std::process::ExitCode;

use args::{Args, Command, DeviceCommand};
use directory::Directory;
pub use rpc::service;
use skink_service::{
    calls, config, devices, directory, drives, inventory, provision, reshape, socket, text, units,
};

const WRONG_USAGE: u8 = 2;
const LOST_CONFLICT: u8 = 3;
const NOT_FOUND: u8 = 4;

pub fn main() -> ExitCode {
    let (args, remarks) = args::read(std::env::args_os()).unwrap_or_else(|error| {
        let message = error.to_string();
        if text::without_keys(&message) == message {
            error.exit();
        }
        output::note(text::without_keys(message.trim_end()));
        std::process::exit(WRONG_USAGE.into())
    });
    remarks.iter().for_each(|remark| output::note(output::printable(remark)));
    // A limit on file size should fail the write, not end the process.
    let _ = nix::sys::signal::SigSet::from(nix::sys::signal::Signal::SIGXFSZ).thread_block();
    tracing_subscriber::fmt()
        .with_writer(|| output::Log)
        .with_target(false)
        .with_ansi(false)
        .log_internal_errors(false)
        .init();
    let result = run(args);
    skink_drivers::pci::shut_down_all();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading has seen enough.
        Err(error) if error.downcast_ref::<output::Closed>().is_some() => ExitCode::SUCCESS,
        Err(error) => {
            let message = text::without_keys(&format!("{error:#}"));
            output::note(format_args!("skink: {}", output::printable(&message)));
            ExitCode::from(status_of(&error))
        }
    }
}

fn status_of(error: &anyhow::Error) -> u8 {
    use skink_apps::Error::*;
    use skink_client::Fault;
    match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Client(skink_client::Error::Conflict)), _)
        | (_, Some(skink_client::Error::Conflict)) => LOST_CONFLICT,
        (Some(AlreadyWritten(_) | StaleEpoch(_)), _) => LOST_CONFLICT,
        (Some(Posix(nix::libc::ENOENT) | Unwritten(_) | Filled(_) | Trimmed(_)), _)
        | (_, Some(skink_client::Error::Program(Fault::Failed { code: 4, .. }))) => NOT_FOUND,
        _ if error.is::<commands::kv::NoKey>() => NOT_FOUND,
        _ if error.is::<args::hosts::NoTarget>() => WRONG_USAGE,
        _ => 1,
    }
}

fn run(args: Args) -> anyhow::Result<()> {
    let directory = Directory::new(args.dir);
    match args.command {
        Command::Serve(args) => commands::serve::run(&directory, args),
        Command::Format(args) => commands::format::run(&directory, args),
        Command::Import(args) => commands::import::run(&directory, args),
        Command::Volume(command) => commands::catalog::volume(&directory, command),
        Command::Host(command) => commands::hosts::run(&directory, command),
        Command::Snapshot(command) => commands::snapshot::run(&directory, command),
        Command::Tx(command) => commands::tx::run(&directory, command),
        Command::Read(args) => commands::data::read(&directory, args),
        Command::Write(args) => commands::data::write(&directory, args),
        Command::Replicate(args) => commands::replicate::run(&directory, &args),
        Command::Kv(command) => commands::kv::run(&directory, command),
        Command::Fs(command) => commands::fs::run(&directory, command),
        Command::Program(command) => commands::programs::program(&directory, command),
        Command::Workspace(command) => commands::programs::workspace(&directory, command),
        Command::Log(command) => commands::log::run(&directory, command),
        Command::Status(listing) => commands::status::run(&directory, listing),
        Command::Top { interval } => top::run(&directory, interval),
        Command::Completions { shell } => commands::manual::completions(shell),
        Command::Manual { folder } => commands::manual::pages(&folder),
        Command::Check(args) => commands::check::run(&directory, args),
        Command::Scrub(listing) => commands::check::scrub(&directory, listing),
        Command::Upgrade(listing) => commands::check::upgrade(&directory, listing),
        Command::Salvage(args) => commands::salvage::run(&directory, args),
        Command::Link(command) => commands::chain::link(&directory, command),
        Command::Device(DeviceCommand::Replace { old, new, force }) => {
            commands::chain::replace(&directory, old, new, force)
        }
        Command::Device(DeviceCommand::Bind { controllers, user }) => {
            commands::pci::bind(&controllers, user.as_deref())
        }
        Command::Device(DeviceCommand::Unbind { controllers }) => {
            commands::pci::unbind(&controllers)
        }
        Command::Doctor(listing) => commands::doctor::run(&directory, listing),
        Command::Bench(args) => bench::run(&directory, *args),
    }
}
