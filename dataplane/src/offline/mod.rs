//! What happens before the cores run, one blocking step at a time: making, opening and checking.

pub(crate) mod check;
pub(crate) mod create;
mod disks;
mod load;
pub(crate) mod members;
pub(crate) mod open;
mod rebuild;
mod replay;
