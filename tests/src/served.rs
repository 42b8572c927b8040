//! A store and its NVMe/TCP target on loopback, stepped by one thread.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use skink_nvmf::target::{Strangers, Subsystem, Target};

use crate::machine::Machine;

pub const NQN: &str = "nqn.2014-08.org.nvmexpress:uuid:00000000-0000-4000-8000-000000000000";

pub struct Served {
    pub machine: Machine,
    pub address: SocketAddr,
    targets: Vec<Target>,
}

impl Served {
    pub fn new(machine: Machine) -> Self {
        let (store, listener) =
            (machine.handle.store().clone(), TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
        let subsystem = Subsystem::new(store, NQN.parse().unwrap(), Strangers::Loopback).unwrap();
        let address = listener.local_addr().unwrap();
        Self { machine, address, targets: Target::for_cores(&subsystem, vec![listener]).unwrap() }
    }

    /// Returns whether there was any work.
    pub fn step(&mut self) -> bool {
        self.machine.step_with(&mut self.targets)
    }
}
