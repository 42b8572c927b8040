//! Local mode from a program, and what the drivers' commands say on any machine.

use skink_client::{Error, IoError, Store, StoreOptions};

use crate::harness::Site;

/// No machine has this domain.
const NOWHERE: &str = "fffe:00:10.0";

#[test]
fn a_program_runs_the_store_while_commands_reach_it() {
    let site = Site::new();
    let mut options = StoreOptions::default();
    options.ram_cache = Some(1 << 20);
    let store = Store::open(site.path("skink-data"), &options).unwrap();
    let (client, volume) = (store.client(), store.create_volume("w", 1 << 20).unwrap());
    client.write(&volume, 5, b"from a program").unwrap();
    site.feed("write w --offset 0", b"both ");
    assert_eq!(client.read(&volume, 0..9).unwrap(), b"both from");
    assert!(store.create_volume("w", 4096).unwrap_err().to_string().contains("exists"));

    let elsewhere = Site::new();
    elsewhere.ok("volume create w --size 1M");
    let appliance = elsewhere.serve("");
    let stranger = appliance.client();
    assert_eq!(stranger.write(&volume, 0, b"wrong"), Err(Error::Store(IoError::NoVolume)));
    assert_eq!(stranger.volume("w").unwrap().id, volume.id);
    site.fails("serve --listen 127.0.0.1:0", 1, "is open in process");

    // The client that is left keeps nothing open.
    store.close().unwrap();
    assert_eq!(site.text("read w --length 19"), "both from a program");
    assert_eq!(client.read(&volume, 0..1), Err(Error::Store(IoError::Stopped)));

    let refusal = |path| Store::open(site.path(path), &options).err().unwrap().to_string();
    assert!(refusal("nothing").contains("there is no store"));
    let _appliance = site.serve("");
    assert!(refusal("skink-data").contains("already running"));
}

#[test]
fn a_wrong_address_fails_with_its_cause_and_remedy() {
    let site = Site::empty();
    for command in [
        "format --link nvme:{}",
        "format --link ahci:{}/0",
        "device bind {}",
        "device unbind nvme:{}/1",
    ] {
        site.fails(
            &command.replace("{}", NOWHERE),
            1,
            "no PCI device at fffe:00:10.0; `skink doctor`",
        );
    }
    site.fails("format --link nvme:10.0", 2, "like 0000:00:10.0");
    site.fails(&format!("format --link ahci:{NOWHERE}"), 2, "needs a port");
    site.fails(&format!("format --link nvme:{NOWHERE} nvme:{NOWHERE}/1"), 1, "given twice");

    let problems = site.json("doctor")["problems"].as_array().unwrap().clone();
    assert!(problems.iter().all(|problem| problem["blocking"] == false));
    std::fs::write(site.path("skink-data/skink.toml"), format!("links = ['nvme:{NOWHERE}']"))
        .unwrap();
    site.fails("doctor", 1, "problems mended");
    site.fails("status", 1, "no PCI device");
}
