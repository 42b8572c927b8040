//! `tx`. Between two commands a transaction is released, and each takes it over for a moment.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use skink_client::{Client, Error, IoError, Outcome, Transaction, TxHandle};
use skink_dataplane::TxStatus;

use crate::appliance::{Appliance, with_client};
use crate::args::TxCommand;
use crate::calls::Call;
use crate::directory::Directory;
use crate::output;

/// How long to wait for another command that has the transaction.
const TURN_WAIT: Duration = Duration::from_secs(10);

fn take_over(client: &Client, handle: TxHandle) -> Result<Transaction, Error> {
    let started = Instant::now();
    loop {
        match client.take_over(handle) {
            Err(Error::Store(IoError::OtherHands)) if started.elapsed() < TURN_WAIT => {
                std::thread::sleep(Duration::from_millis(2))
            }
            result => return result,
        }
    }
}

/// The transaction stays open even if `work` fails, unless that aborts it.
pub fn within_transaction<T, E: Into<anyhow::Error>>(
    client: &Client,
    handle: TxHandle,
    work: impl FnOnce(&mut Transaction) -> Result<T, E>,
) -> Result<T> {
    let mut tx = take_over(client, handle)?;
    match (work(&mut tx).map_err(Into::into), tx.release()) {
        (Err(error), Err(Error::Doomed)) => Err(error.context("the transaction is aborted")),
        (result, released) => result.and_then(|value| Ok(released.map(|_| value)?)),
    }
}

pub fn commit(client: &Client, handle: TxHandle) -> Result<()> {
    match take_over(client, handle).and_then(Transaction::commit) {
        Ok(_) | Err(Error::Store(IoError::Committed)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

pub fn abort(client: &Client, handle: TxHandle) -> Result<()> {
    match client.resolve(handle)? {
        Outcome::Aborted => Ok(()),
        Outcome::Committed => bail!("the transaction has committed, so it cannot be aborted"),
    }
}

pub fn run(directory: &Directory, command: TxCommand) -> Result<()> {
    match command {
        TxCommand::Begin { isolation, remote } => with_client(directory, &remote, true, |client| {
            output::line(client.begin(isolation)?.release()?)
        }),
        TxCommand::Commit { handle, remote } => {
            with_client(directory, &remote, false, |client| commit(client, handle))
        }
        TxCommand::Abort { handle, remote } => {
            with_client(directory, &remote, false, |client| abort(client, handle))
        }
        TxCommand::List(listing) => Appliance::with(directory, |appliance| {
            let open: Vec<TxStatus> = appliance.call(Call::Transactions)?;
            let row = |tx: &TxStatus| {
                let state = if tx.released { "released" } else { "owned" }.to_owned();
                let host = tx.host.as_ref().map_or("-".to_owned(), ToString::to_string);
                [
                    tx.handle.to_string(),
                    output::word(tx.isolation),
                    format!("{:.0} s", tx.seconds),
                    state,
                    host,
                ]
            };
            if listing.json {
                output::json(&open)
            } else {
                output::table(["HANDLE", "ISOLATION", "AGE", "STATE", "HOST"], open.iter().map(row))
            }
        }),
    }
}
