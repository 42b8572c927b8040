//! A volume's limit holds up no other volume.

use std::time::Duration;

use skink_client::{Client, Isolation};
use skink_drivers::nvme::{Status, nvm};

use crate::harness::{Host, MIB, Site};

/// After its first command, `v` answers nothing until its limit is lifted.
fn site() -> Site {
    let site = Site::new();
    site.ok("volume create free --size 4M");
    site.ok("volume set v --max-bandwidth 1");
    site
}

#[test]
fn commands_that_wait_for_a_limit_keep_no_buffer_from_other_volumes() {
    let site = site();
    let appliance = site.serve(&format!("--cores {}", skink_dataplane::available_cpus()[0]));
    let mut options = appliance.options();
    options.timeout = Duration::from_secs(30);
    Host::connect(&options).read(0, MIB);
    let (data, mut hosts) = (vec![7; MIB], Vec::new());
    for (opcode, bytes) in [(nvm::READ, MIB), (nvm::WRITE, MIB), (nvm::WRITE, 128 << 10)] {
        for _ in 0..6 {
            let mut host = Host::connect(&options);
            let depth = if (opcode, bytes) == (nvm::WRITE, MIB) { 16 } else { 120 };
            let (sent, read) = if opcode == nvm::READ { (0, bytes) } else { (bytes, 0) };
            for token in 0..depth {
                host.queue.submit(token, host.command(opcode, 0, bytes), &data[..sent], read);
            }
            host.nsid = 2;
            host.write(0, &data);
            host.write(0, &data[..4096]);
            assert!(host.read(0, MIB) == data);
            assert_eq!(host.queue.in_flight(), depth as usize);
            hosts.push(host);
        }
    }
    // Nor does a host that hangs up wait for what it has left there.
    drop(hosts.remove(0));
    let mut late = Host::connect(&options);
    site.ok("volume set v --max-bandwidth 0");
    while hosts.iter().any(|host| host.queue.in_flight() > 0) {
        for host in &mut hosts {
            host.queue.poll(|answer| assert_eq!(answer.status, Status::SUCCESS)).unwrap();
        }
    }
    assert!(late.read(0, MIB) == data);
}

fn crowd_in_one_client(site: &Site, client: &Client) {
    let [slow, free] = ["v", "free"].map(|name| client.volume(name).unwrap());
    client.read(&slow, 0..MIB as u64).unwrap();
    let reads: Vec<_> = (0..6000).map(|_| client.start_read(&slow, 0..512)).collect();
    let commit = |_| {
        let mut transaction = client.begin(Isolation::Snapshot).unwrap();
        transaction.overwrite(&slow, 0, &[1; 120 << 10]).unwrap();
        transaction.start_commit()
    };
    let commits: Vec<_> = (0..120).map(commit).collect();
    let mut transaction = client.begin(Isolation::Serializable).unwrap();
    transaction.write(&free, 0, &vec![2; MIB]).unwrap();
    transaction.commit().unwrap();
    assert!(client.read(&free, 0..MIB as u64).unwrap() == vec![2; MIB]);
    assert!(!reads.iter().any(|it| it.is_ready()) && !commits.iter().any(|it| it.is_ready()));
    site.ok("volume set v --max-bandwidth 0");
    reads.into_iter().for_each(|read| drop(read.wait().unwrap()));
    commits.into_iter().for_each(|commit| assert!(commit.wait().unwrap().is_some()));
}

#[test]
fn a_client_over_tcp_gets_past_its_own_waiting_calls() {
    let site = site();
    let appliance = site.serve("");
    crowd_in_one_client(&site, &appliance.client());
}

#[test]
fn a_client_in_local_mode_gets_past_its_own_waiting_calls() {
    let site = site();
    let store = skink_client::Store::open(site.path("skink-data"), &Default::default()).unwrap();
    crowd_in_one_client(&site, &store.client());
}
