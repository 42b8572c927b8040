//! What every block device must do, and what the particular ones add.

mod ahci;
mod contract;
mod file;
mod nvme;
mod rig;
