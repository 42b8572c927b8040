//! The real data plane on simulated cores and devices, checked against a plain map.
//!
//! `SKINK_SEEDS=17` replays one seed, and `SKINK_SEEDS=0..100000` runs a range.

mod apps;
mod chores;
mod history;
mod machine;
mod mirrors;
mod model;
mod scenarios;
mod snapshots;
mod staleness;
mod tail;
mod tally;
mod tenants;
mod transactions;
mod workload;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use skink_dataplane::Safeguard;
use tally::Tally;
use world::World;

fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("SKINK_SEEDS") else { return 0..usual };
    match text.split_once("..") {
        Some((first, end)) => first.parse().unwrap()..end.parse().unwrap(),
        None => text.parse().map(|seed| seed..seed + 1).unwrap(),
    }
}

fn run(seeds: Range<u64>, faults: bool) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let run = AssertUnwindSafe(|| World::new(seed, faults, None).run(&mut tally));
        assert!(catch_unwind(run).is_ok(), "failed; replay with SKINK_SEEDS={seed}");
    }
    println!("{tally:#?}");
    tally
}

#[test]
fn kills_and_power_cuts_lose_nothing_promised() {
    let tally = run(seeds(56), false);
    if std::env::var("SKINK_SEEDS").is_err() {
        tally.assert_covers(&["power cuts", "kills", "cuts during recovery", "blocks cleaned"]);
        tally.assert_covers(&["unflushed commits lost", "full", "mismatches", "catalog changes"]);
        tally.assert_covers(&[
            "devices lost",
            "sides lost in a crash",
            "stale sides refused",
            "sides compared",
        ]);
        tally.assert_covers(&[
            "links added",
            "links removed",
            "devices replaced",
            "recruits failed",
        ]);
        tally.assert_covers(&["scrubs", "crashes in tasks", "salvages"]);
        tally.assert_covers(&["serializable commits", "snapshot commits", "conflicts", "merges"]);
        tally.assert_covers(&[
            "old versions read",
            "transactions aborted by the store",
            "outcomes asked",
        ]);
        tally.assert_covers(&[
            "snapshots",
            "clones",
            "rollbacks",
            "snapshots deleted",
            "blocks appraised",
        ]);
    }
}

#[test]
fn faulty_media_never_yield_wrong_data() {
    let tally = run(seeds(56), true);
    if std::env::var("SKINK_SEEDS").is_err() {
        tally.assert_covers(&[
            "bad blocks reported",
            "damaged logs refused",
            "read-only",
            "copies repaired",
        ]);
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(3..5, true), run(3..5, true));
}

/// The message of the first seed that fails without `safeguard`.
fn caught(safeguard: Safeguard) -> String {
    let attempt = |seed| {
        catch_unwind(|| World::new(seed, false, Some(safeguard)).run(&mut Tally::default())).err()
    };
    let panic = (0..400).find_map(attempt).expect("the simulator missed it");
    panic.downcast_ref::<String>().cloned().unwrap_or_default()
}

#[test]
fn a_missing_flush_before_acknowledging_is_caught() {
    assert!(caught(Safeguard::FlushBeforeAcknowledging).contains("after recovery"));
}

#[test]
fn a_missing_flush_before_the_root_is_caught() {
    assert!(caught(Safeguard::FlushBeforeRoot).contains("after recovery"));
}

#[test]
fn a_missing_flush_after_the_root_is_caught() {
    assert!(caught(Safeguard::FlushAfterRoot).contains("after recovery"));
}

#[test]
fn a_missing_flush_before_reusing_a_segment_is_caught() {
    assert!(caught(Safeguard::FlushBeforeReuse).contains("after recovery"));
}

#[test]
fn reusing_a_segment_under_a_read_is_caught() {
    assert!(caught(Safeguard::FenceBeforeReuse).contains("Corrupt"));
}

#[test]
fn reusing_a_compacted_segment_before_a_checkpoint_is_caught() {
    assert!(caught(Safeguard::CheckpointBeforeReuse).contains("after recovery"));
}

#[test]
fn leaving_mirrors_unequal_after_a_crash_is_caught() {
    assert!(caught(Safeguard::MendAfterCrash).contains("after recovery"));
}

#[test]
fn committing_without_validation_is_caught() {
    assert!(caught(Safeguard::ValidateBeforeCommit).contains("isolation is broken"));
}

#[test]
fn dropping_the_versions_that_transactions_see_is_caught() {
    assert!(caught(Safeguard::PinForTransactions).contains("isolation is broken"));
}
