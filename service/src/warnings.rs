//! What an operator should see to.

use std::collections::BTreeMap;

use skink_dataplane::{Health, Member, Status, Store};
use skink_drivers::DriveReport;

/// The percentages of the capacity at which the log gets a warning.
const MARKS: [u64; 4] = [80, 90, 95, 99];
/// How far it must fall below one before that is warned of again.
const SLACK: u64 = 2;

fn percent(used: u64, capacity: u64) -> u64 {
    (u128::from(used) * 100 / u128::from(capacity.max(1))) as u64
}

fn filling(percent: u64) -> String {
    format!(
        "the store is {percent}% full, and writes that need new space and do not fit fail; run fstrim on the hosts, delete snapshots, or `skink link add`"
    )
}

/// Logs each mark that the store passes on its way up.
#[derive(Default)]
pub(crate) struct FillAlarm {
    passed: usize,
}

impl FillAlarm {
    pub fn check(&mut self, store: &Store) {
        let now = percent(store.used(), store.capacity());
        let below = |slack| MARKS.iter().filter(|&&mark| mark <= now + slack).count();
        if below(0) > self.passed {
            tracing::warn!("{}", filling(now));
        }
        self.passed = self.passed.clamp(below(0), below(SLACK));
    }
}

/// Every device, with what it belongs to.
pub fn members(status: &Status) -> impl Iterator<Item = (String, &Member)> {
    let links = status.links.iter().enumerate().map(|(at, link)| (format!("link {at}"), link));
    let arrays = links.chain(status.meta.iter().map(|meta| ("meta".to_owned(), meta)));
    let sides =
        arrays.flat_map(|(role, link)| link.members.iter().map(move |it| (role.clone(), it)));
    sides.chain(status.cache.iter().map(|cache| ("cache".to_owned(), &cache.member)))
}

/// What is wrong now, worst first.
pub(crate) fn of(status: &Status, drives: &BTreeMap<String, DriveReport>) -> Vec<String> {
    let mut warnings: Vec<_> =
        status.read_only.iter().map(|why| format!("read-only: {why}")).collect();
    for (role, member) in members(status).filter(|(_, member)| member.health != Health::Good) {
        let name = member.name.as_deref().filter(|&it| it != "missing").unwrap_or("a device");
        let (health, new) = match member.health {
            Health::Missing => ("missing or unlabelled", "NEW"),
            _ => ("stale", "[NEW]"),
        };
        warnings.push(format!(
            "degraded: {name} of {role} is {health}; run `skink device replace id:{} {new}`",
            member.id
        ));
    }
    let fill =
        Some(percent(status.used, status.capacity)).filter(|&it| it >= MARKS[0] || status.full);
    warnings.extend(fill.map(filling));
    if status.retired_segments > 0 {
        warnings.push(format!(
            "segments given up for dead sectors: {}; the log names their devices, which may be failing",
            status.retired_segments
        ));
    }
    for (name, drive) in drives {
        warnings.extend(drive.warnings.iter().map(|warning| format!("{name}: {warning}")));
    }
    warnings
}
