//! What happens outside the cores, one blocking step at a time: making, opening, checking and
//! salvaging a store, and labelling a device that is to join one.

pub(crate) mod attendance;
pub(crate) mod check;
pub(crate) mod claim;
pub(crate) mod create;
mod disks;
mod editions;
pub(crate) mod enlist;
mod gaps;
mod gather;
mod load;
mod maps;
mod margins;
pub(crate) mod open;
mod rebuild;
pub(crate) mod recognise;
pub(crate) mod relabel;
mod repack;
mod replay;
pub(crate) mod salvage;
mod survey;
