//! Trace replay, and the papers' experiments.

use std::fs;

use crate::harness::Site;

#[test]
fn each_tenant_replays_a_trace_on_a_volume_of_its_own() {
    let site = Site::new();
    let row = |at: u64| {
        format!(
            "{at},web,{},{},{},6000,1\r\n",
            at % 2,
            ["Read", "Write", "Write"][at as usize % 3],
            at << 30
        )
    };
    fs::write(site.path("msr.csv"), format!("\u{feff}{}", (0..100).map(row).collect::<String>()))
        .unwrap();
    fs::write(site.path("vm.csv"), "version,time,op,size,lbn\n1,1,2a,512,9\n1,2,28,8192,1\n")
        .unwrap();
    let replay = |options: &str| {
        let report = site.json(&format!("bench {options}"));
        (report["tenants"].as_u64().unwrap(), report["commands"].as_u64().unwrap())
    };
    assert_eq!(replay("--trace msr.csv --trace vm.csv"), (3, 102));
    let _appliance = site.serve("");
    assert_eq!(replay("--trace vm.csv --tenants 8 --queues 3"), (8, 16));
    assert_eq!(site.json("volume list").as_array().unwrap().len(), 1);
    fs::write(site.path("bad.csv"), "1,1,2a,512,9\nwhat\n").unwrap();
    site.fails("bench --trace bad.csv", 1, "bad.csv: line 2");
}

/// Time is virtual, so these figures do not depend on the machine.
#[test]
fn the_modelled_chain_is_not_slowed_by_cleaning_or_by_a_random_writer() {
    let site = Site::empty();
    let findings = site.json("bench gecko --drive-size 2G --tail-size 2G");
    let value = |name: &str| {
        let row = findings["rows"].as_array().unwrap().iter().find(|row| row["name"] == name);
        row.unwrap()["value"].as_f64().unwrap()
    };
    for (name, least) in [
        ("compact_in_body", 0.95),
        ("move_to_tail", 0.5),
        ("fair_share", 0.9),
        ("against_raid_0", 20.0),
    ] {
        assert!(value(name) >= least, "{name}: {}", value(name));
    }
    assert!(fs::read_to_string(site.path("gecko-cleaning.svg")).unwrap().contains("(modelled)"));
}

#[test]
fn a_trace_of_ragged_sectors_replays_with_every_read_verified() {
    let (site, mut rng) = (Site::new(), fastrand::Rng::with_seed(1));
    let row = |at: usize| {
        format!("1,{at},{},{},{}\n", ["2a", "28"][at % 2], 512 * rng.u32(1..200), rng.u32(..20_000))
    };
    fs::write(site.path("vm.csv"), (0..4000).map(row).collect::<String>()).unwrap();
    assert_eq!(site.json("bench --trace vm.csv --verify")["reads_verified"], 2000);
    let _appliance = site.serve("");
    assert_eq!(site.json("bench --trace vm.csv --verify --tenants 2")["reads_verified"], 4000);
}

#[test]
fn marks_let_transactions_share_blocks() {
    let site = Site::new();
    let run = || {
        let findings = site.json("bench isotope --blocks 16,1024 --seconds 0.2");
        let rates = findings["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row["commit_rate"].as_f64().unwrap());
        let [plain, marked, _, wide] = rates.collect::<Vec<_>>()[..] else { panic!("{findings}") };
        assert!(plain < 0.5 && marked > 0.5 && wide > 0.9, "{findings}");
        assert!(
            fs::read_to_string(site.path("isotope-goodput.svg")).unwrap().contains("with marks")
        );
    };
    run();
    let _appliance = site.serve("");
    run();
    assert_eq!(site.json("status")["used"], 0);
}

/// Time is virtual here too.
#[test]
fn staleness_cuts_modelled_latency_and_replication_sends_little_more_than_the_change() {
    let site = Site::empty();
    let findings = site.json("bench yogurt --versions 1 --seconds 2 --value-blocks 2");
    let gets = &findings["modelled_gets"][0];
    assert!(gets["monotonic_reads"].as_f64() < gets["newest"].as_f64(), "{gets}");
    for panel in findings["modelled_panels"].as_array().unwrap() {
        let [newest, stale] =
            [&panel["newest"], &panel["monotonic_reads"][1]].map(|it| it.as_f64().unwrap());
        assert!(stale < newest / 2.0, "{panel}");
    }
    let [changed, sent] =
        ["changed", "sent"].map(|it| findings["replication"][it].as_f64().unwrap());
    assert!((1.0..1.1).contains(&(sent / changed)));
    assert!(
        fs::read_to_string(site.path("yogurt-zipf-cached.svg")).unwrap().contains("(modelled)")
    );
}

#[test]
fn the_applications_are_measured_on_scratch_volumes() {
    let site = Site::new();
    let keys = site.json("bench kv --keys 300 --clients 1,8 --index hash");
    let files = site.json("bench fs --clients 2 --seconds 0.1");
    assert!(keys[1]["ycsb_a"].as_f64() > Some(0.0) && files[0]["files"].as_f64() > Some(0.0));
    assert_eq!(site.json("status")["used"], 0);
}
