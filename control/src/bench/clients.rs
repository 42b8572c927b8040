//! Threads that are each a client, and make one blocking call at a time.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;
use skink_client::Client;

use super::scratch;
use crate::appliance::Appliance;
use crate::args::Listing;
use crate::directory::Directory;
use crate::units::Cores;

#[derive(clap::Args)]
pub struct Common {
    /// The numbers of clients to try
    #[arg(long, value_name = "N,...", default_value = "4,16,64,128", value_delimiter = ',', value_parser = crate::args::values::count_in(1..=256u16))]
    clients: Vec<u16>,
    /// In local mode: the CPUs for the store, which the clients keep off [default: the first]
    #[arg(long, value_name = "LIST")]
    cores: Option<Cores>,
    #[command(flatten)]
    pub listing: Listing,
}

/// Calls a second. Each client calls `work`, with the call's number, until that says no.
pub fn rate<C: Sync>(
    clients: &[C],
    work: impl Fn(&C, &mut Rng, u64) -> Result<bool> + Sync,
) -> Result<f64> {
    let (next, start) = (AtomicU64::new(0), Barrier::new(clients.len() + 1));
    let run = |client, seed| {
        let (mut rng, mut calls) = (Rng::with_seed(seed), 0.0);
        start.wait();
        while work(client, &mut rng, next.fetch_add(1, Ordering::Relaxed))? {
            super::job::go_on()?;
            calls += 1.0;
        }
        Ok(calls)
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = clients
            .iter()
            .zip(0..)
            .map(|(client, seed)| scope.spawn(move || run(client, seed)))
            .collect();
        let started = Instant::now();
        start.wait();
        let calls: Result<f64> =
            threads.into_iter().map(|thread| thread.join().expect("it does not panic")).sum();
        Ok(calls? / started.elapsed().as_secs_f64())
    })
}

impl Common {
    /// Calls `row` for each number of clients, with as many, and with scratch volumes of these sizes.
    pub fn rows<T>(
        &self,
        directory: &Directory,
        sizes: impl Fn(u64) -> Vec<u64>,
        row: impl Fn(&mut Appliance, &[Client], &[skink_client::Volume]) -> Result<T>,
    ) -> Result<Vec<T>> {
        super::stop_on_signal()?;
        scratch::with_client(directory, self.cores.clone(), |appliance, client| {
            let mut rows = Vec::new();
            for &count in &self.clients {
                let (sizes, status) = (sizes(count.into()), scratch::survey(appliance)?);
                scratch::ensure_room(&status, sizes.iter().sum::<u64>() / 2, "use a larger store")?;
                let clients: Vec<_> =
                    (0..count).map(|_| client.another()).collect::<Result<_, _>>()?;
                rows.push(scratch::with_volumes(
                    appliance,
                    &sizes,
                    Default::default(),
                    |appliance, names| {
                        let volumes: Vec<_> = names
                            .iter()
                            .map(|name| client.volume(name.as_str()))
                            .collect::<Result<_, _>>()?;
                        row(appliance, &clients, &volumes)
                    },
                )?);
            }
            Ok(rows)
        })
    }
}

pub fn random_bytes(count: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(1);
    (0..count).map(|_| rng.u8(..)).collect()
}
