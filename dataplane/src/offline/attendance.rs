//! Whether a store is waiting for any device.

use super::recognise::{Devices, read_label};

/// Whether `devices` include all that their store still trusts, so that opening it gives none up.
pub fn has_all_trusted(devices: &Devices) -> bool {
    let labels: Vec<_> = devices.iter().filter_map(|device| read_label(device).ok()).collect();
    labels.iter().max_by_key(|label| label.geometry.generation).is_some_and(|newest| {
        let is_here =
            |member| labels.iter().any(|it| (it.store, it.member) == (newest.store, member));
        newest.geometry.topology().iter().all(|side| side.stale || is_here(side.member))
    })
}
