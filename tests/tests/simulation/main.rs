//! The real data plane on simulated cores and devices, checked against a plain map.
//!
//! `SKINK_SEEDS=17` replays one seed, and `SKINK_SEEDS=0..100000` runs a range.

mod apps;
mod catalog;
mod chores;
mod history;
mod migration;
mod mirrors;
mod model;
mod salvage;
mod scenarios;
mod snapshots;
mod staleness;
mod tail;
mod tally;
mod tenants;
mod together;
mod transactions;
mod workload;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use skink_dataplane::Safeguard;
use skink_tests::machine;
use tally::Tally;
use world::World;

fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("SKINK_SEEDS") else { return 0..usual };
    match text.split_once("..") {
        Some((first, end)) => first.parse().unwrap()..end.parse().unwrap(),
        None => text.parse().map(|seed| seed..seed + 1).unwrap(),
    }
}

/// Runs a life for each seed. Unless the seeds were chosen, each of `events` must happen in one.
fn run(seeds: Range<u64>, events: &[&str], live: impl Fn(u64, &mut Tally)) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let run = AssertUnwindSafe(|| live(seed, &mut tally));
        assert!(catch_unwind(run).is_ok(), "failed; replay with SKINK_SEEDS={seed}");
    }
    println!("{tally:#?}");
    if std::env::var("SKINK_SEEDS").is_err() {
        tally.assert_covers(events);
    }
    tally
}

fn world(faults: bool) -> impl Fn(u64, &mut Tally) {
    move |seed, tally| World::new(seed, faults, None).run(tally)
}

#[test]
fn kills_and_power_cuts_lose_nothing_promised() {
    let events: [&[&str]; 11] = [
        &["power cuts", "kills", "cuts during recovery", "blocks cleaned"],
        &["unflushed commits lost", "full", "mismatches", "catalog changes"],
        &["devices lost", "sides lost in a crash", "stale sides refused"],
        &["links added", "links removed", "devices replaced", "recruits failed"],
        &["sides compared", "scrubs", "crashes in tasks", "salvages"],
        &["serializable commits", "snapshot commits", "conflicts", "merges"],
        &["old versions read", "transactions aborted by the store"],
        &["outcomes asked", "snapshots", "clones", "rollbacks"],
        &["snapshots deleted", "blocks appraised", "references recounted"],
        &["overwrites when full", "upgrades"],
        &["blocks rescued", "stale sides trusted"],
    ];
    run(seeds(80), &events.concat(), world(false));
}

#[test]
fn faulty_media_never_yield_wrong_data() {
    let events: [&[&str]; 3] = [
        &["bad blocks reported", "damaged logs refused", "read-only", "copies repaired"],
        &["dead sectors", "segments retired", "segments moved", "blocks misplaced", "ranges lost"],
        &["salvages after damage", "older contents reported"],
    ];
    run(seeds(80), &events.concat(), world(true));
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(3..5, &[], world(true)), run(3..5, &[], world(true)));
}

/// The message of the first seed that fails without `safeguard`.
fn caught(safeguard: Safeguard) -> String {
    caught_with(safeguard, false)
}

fn caught_with(safeguard: Safeguard, faults: bool) -> String {
    let attempt = |seed| {
        println!("trying seed {seed}");
        catch_unwind(|| World::new(seed, faults, Some(safeguard)).run(&mut Tally::default())).err()
    };
    let panic = (0..400).find_map(attempt).expect("the simulator missed it");
    let literal = panic.downcast_ref::<&str>().map(|it| it.to_string());
    panic.downcast_ref::<String>().cloned().or(literal).unwrap_or_default()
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

#[test]
fn a_crc_that_passes_another_block_is_caught() {
    let message = caught_with(Safeguard::KeyedChecksums, true);
    assert!(message.contains("no state") || message.contains("no prefix"), "{message}");
}

#[test]
fn taking_a_lost_range_for_the_end_of_the_log_is_caught() {
    assert!(caught_with(Safeguard::LookPastGaps, true).contains("after recovery"));
}

#[test]
fn rebuilding_over_the_only_good_copy_is_caught() {
    assert!(caught(Safeguard::RescueFromStaleSides).contains("the stale side has those blocks"));
}

#[test]
fn giving_up_a_device_for_a_dead_sector_is_caught() {
    let message = caught_with(Safeguard::RetireSegments, true);
    assert!(message.contains("ReadOnly") || message.contains("Unreadable"), "{message}");
}

#[test]
fn acknowledging_past_a_detour_is_caught() {
    assert!(caught_with(Safeguard::CheckpointAfterDetour, true).contains("after recovery"));
}

#[test]
fn a_scrub_that_passes_a_rotten_header_is_caught() {
    assert!(caught_with(Safeguard::VerifyHeaders, true).contains("headerless"));
}

#[test]
fn overtaking_a_long_discard_is_caught() {
    let message = caught(Safeguard::SettleDiscards);
    assert!(message.contains("no state") || message.contains("isolation is broken"), "{message}");
}
