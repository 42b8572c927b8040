//! Shares the connections among hosts.
//!
//! Linux asks for a queue for each CPU, and gives up if one that it was granted cannot connect. So the
//! fewer connections are left, the fewer queues a controller is granted.

use nix::sys::resource::{Resource, getrlimit};

use super::{CONNECTIONS_MAX, IO_QUEUES_MAX};

/// For the devices, the rings and the control socket.
const OTHER_DESCRIPTORS: u64 = 256;

#[derive(Clone, Copy, Debug)]
pub(super) struct Capacity {
    /// The most connections at once.
    pub connections: usize,
}

impl Capacity {
    /// As many as the limit on open files allows.
    pub fn of_process() -> Self {
        let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        let spare = files - OTHER_DESCRIPTORS.min(files / 4);
        Self { connections: spare.min(CONNECTIONS_MAX as u64) as usize }
    }

    /// The rest are kept for admin queues, and for each controller's first I/O queue.
    pub fn for_further_queues(self) -> usize {
        self.connections - self.connections / 16
    }

    /// The I/O queues to grant when `taken` connections are open or promised: all of them until
    /// a third are, and never none.
    pub fn grant(self, taken: usize) -> u16 {
        let (all, most) = (self.for_further_queues(), usize::from(IO_QUEUES_MAX));
        let left = all.saturating_sub(taken);
        (most * 3 * left / (2 * all).max(1)).min(left).clamp(1, most) as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hundreds_of_large_hosts_get_all_that_they_are_granted() {
        let capacity = Capacity { connections: CONNECTIONS_MAX };
        let (mut taken, mut grants) = (0, Vec::new());
        while taken + 2 <= capacity.connections {
            let grant = capacity.grant(taken + 1);
            taken += 1 + usize::from(grant);
            assert!(grant == 1 || taken <= capacity.for_further_queues());
            grants.push(grant);
        }
        assert_eq!(grants[..20], [IO_QUEUES_MAX; 20]);
        assert!(grants[100] >= 16 && grants.len() >= 450, "{grants:?}");
    }
}
