//! Chooses controller IDs.
//!
//! A host keeps a lost controller's ID for as long as it tries to reconnect, and Linux refuses a new
//! path that brings the same. So each opening of the store has a *window* of IDs that the 60 before it
//! did not have, and within an opening a host never gets the ID that it last had on another path.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use skink_dataplane::Nqn;

/// The size of a window, and so the most I/O controllers at once.
const WINDOW: u16 = 1024;
const WINDOWS: u16 = 61;
/// IDs from FFF0h up are reserved.
const FIRST_WINDOW: u16 = 0xfff0 - WINDOWS * WINDOW;
/// Hosts do not compare these. They are the low ones, which hosts may hold from older versions.
const DISCOVERY: RangeInclusive<u16> = 1..=FIRST_WINDOW - 1;
/// How much further into a window the IDs start each time that it comes round.
const LAP_SHIFT: u64 = 389;
const PATHS_MAX: usize = 4096;
/// Far fewer than a window, so that there are IDs left for such a host.
const HOST_PATHS_MAX: usize = 256;

/// A host's way to the subsystem.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Path {
    pub host: Nqn,
    pub from: IpAddr,
    pub to: SocketAddr,
}

struct Given {
    path: Path,
    id: u16,
    /// Whether the host set a keep-alive timer, as those do that stay and reconnect.
    is_lasting: bool,
}

#[derive(Default)]
pub(super) struct ControllerIds {
    /// How far from its start the search of the window begins.
    hand: u16,
    /// The latest on each path, oldest first.
    given: Vec<Given>,
}

impl ControllerIds {
    pub fn for_discovery(is_used: impl Fn(u16) -> bool) -> Option<u16> {
        DISCOVERY.into_iter().find(|&id| !is_used(id))
    }

    /// `None` if the window is used up.
    pub fn for_io(
        &mut self,
        opening: u64,
        path: Path,
        is_lasting: bool,
        is_used: impl Fn(u16) -> bool,
    ) -> Option<u16> {
        let (lap, window) = (opening / u64::from(WINDOWS), (opening % u64::from(WINDOWS)) as u16);
        let start = (lap.wrapping_mul(LAP_SHIFT) % u64::from(WINDOW)) as u16;
        let id_at = |hand: u16| FIRST_WINDOW + window * WINDOW + (start + hand) % WINDOW;
        let elsewhere = self.given.iter().filter(|it| it.path.host == path.host && it.path != path);
        let held: BTreeSet<u16> = elsewhere.map(|it| it.id).collect();
        let hand = (self.hand..self.hand + WINDOW)
            .find(|&hand| !is_used(id_at(hand)) && !held.contains(&id_at(hand)))?;
        self.hand = (hand + 1) % WINDOW;
        self.remember(Given { path, id: id_at(hand), is_lasting });
        Some(id_at(hand))
    }

    fn remember(&mut self, new: Given) {
        // A tool that passes by on a path says nothing of the ID that the kernel holds there.
        self.given.retain(|it| it.path != new.path || it.is_lasting != new.is_lasting);
        let is_same_host = |it: &Given| it.path.host == new.path.host;
        let has_many = self.given.iter().filter(|it| is_same_host(it)).count() >= HOST_PATHS_MAX;
        if has_many || self.given.len() >= PATHS_MAX {
            let candidates = self.given.iter().enumerate();
            let candidates = candidates.filter(|(_, it)| !has_many || is_same_host(it));
            let (oldest, _) = candidates.min_by_key(|(_, it)| it.is_lasting).expect("it has many");
            self.given.remove(oldest);
        }
        self.given.push(new);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(host: usize, port: u16) -> Path {
        let (host, from) = (format!("nqn.{host}").parse().unwrap(), IpAddr::from([192, 0, 2, 1]));
        Path { host, from, to: ([192, 0, 2, 2], port).into() }
    }

    #[test]
    fn sixty_one_openings_share_no_id_however_many_each_gives_out() {
        let mut all: BTreeSet<u16> = DISCOVERY.collect();
        for opening in 100..161 {
            let (mut ids, mut own) = (ControllerIds::default(), BTreeSet::new());
            while let Some(id) = ids.for_io(opening, path(0, 1), true, |id| own.contains(&id)) {
                own.insert(id);
            }
            assert_eq!(own.len(), 1024);
            assert!(own.into_iter().all(|id| id < 0xfff0 && all.insert(id)));
        }
    }

    #[test]
    fn a_lost_path_keeps_its_id_from_the_others_while_crowds_come_and_go() {
        let mut ids = ControllerIds::default();
        let lost = ids.for_io(7, path(0, 1), true, |_| false);
        ids.for_io(7, path(0, 1), false, |_| false).unwrap();
        for passer in 1..2 * PATHS_MAX {
            ids.for_io(7, path(passer, 1), false, |_| false).unwrap();
        }
        for attempt in 0..3 * WINDOW {
            let id = ids.for_io(7, path(0, 2 + attempt % 2), true, |_| false);
            assert!(id.is_some() && id != lost);
        }
        for port in 4..2 * WINDOW {
            ids.for_io(7, path(0, port), true, |_| false).unwrap();
        }
        assert!(ids.given.len() <= PATHS_MAX);
    }
}
