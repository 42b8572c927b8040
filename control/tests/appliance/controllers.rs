//! Controllers' IDs and queues, when there are many and when the appliance restarts.

use std::collections::BTreeSet;
use std::process::Command as Process;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use skink_drivers::nvme::{Command, Status, admin, feature};
use skink_nvmf::host::{Options, Queue, Session};

use crate::harness::{Appliance, Host, Site, eventually, status};

#[test]
fn no_id_comes_back_after_kills_and_quick_restarts() {
    let (site, mut ids) = (Site::new(), BTreeSet::new());
    for restart in 0..8 {
        let appliance = site.serve("--nqn nqn.s");
        let mut options = appliance.options_as("nqn.h");
        options.subsystem = "nqn.s".parse().ok();
        for _ in 0..if restart == 0 { 1000 } else { 3 } {
            let id = Session::connect(&options).unwrap().identity.cntlid.get();
            assert!(ids.insert(id), "{id} has come back after {restart} restarts");
        }
        if restart % 3 == 2 {
            assert_eq!(appliance.terminate(), Some(0));
            site.ok("volume list");
        }
    }
}

/// An appliance that may have so many files open.
pub fn serve_with_files(site: &Site, files: u32) -> Appliance {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let mut shell = Process::new("sh");
    let script = format!(r#"ulimit -n {files} && exec "$0" serve --listen 127.0.0.1:0"#);
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_skink")]);
    shell.current_dir(site.path("")).env_remove("SKINK_DIR");
    Appliance::start(shell)
}

/// Asks for a queue for each of 256 CPUs, as Linux does. Returns how many it is granted.
fn ask_as_a_large_host(appliance: &Appliance) -> (Session, usize) {
    let mut options = Options::new(appliance.address);
    options.keep_alive = Duration::from_secs(3600);
    let mut session = Session::connect(&options).unwrap();
    let dwords = [feature::NUMBER_OF_QUEUES.into(), 0xff_00ff, 0];
    let (granted, _) =
        session.admin.run(Command::new(admin::SET_FEATURES, 0, dwords), &[], 0).unwrap();
    (session, usize::from(granted as u16) + 1)
}

fn connect_all((session, granted): &mut (Session, usize)) -> Vec<Queue> {
    (0..*granted).map(|_| session.io_queue(1).unwrap()).collect()
}

#[test]
fn twelve_large_hosts_get_all_their_queues() {
    let site = Site::new();
    let appliance = serve_with_files(&site, 10_000);
    let mut hosts: Vec<_> = (0..12).map(|_| ask_as_a_large_host(&appliance)).collect();
    let queues: Vec<_> = hosts.iter_mut().flat_map(connect_all).collect();
    assert_eq!(queues.len(), 12 * 128);
    appliance.host().write(0, &[1; 4096]);
}

#[test]
fn as_connections_run_short_hosts_get_fewer_queues_and_none_is_locked_out() {
    let site = Site::new();
    let appliance = serve_with_files(&site, 1024);
    let mut idle = appliance.host();
    // All ask before any connects, as they do after a restart.
    let mut hosts: Vec<_> = (0..24).map(|_| ask_as_a_large_host(&appliance)).collect();
    assert!(hosts[0].1 == 128 && hosts[23].1 < 8, "{} {}", hosts[0].1, hosts[23].1);
    let mut queues: Vec<_> = hosts.iter_mut().flat_map(connect_all).collect();
    // One that was granted many long ago cannot take the last.
    let refusal = loop {
        match idle.session.io_queue(1) {
            Ok(queue) => queues.push(queue),
            refused => break status(refused),
        }
    };
    assert_eq!(refusal, Status::CONNECT_BUSY);
    let mut late: Vec<Host> = (0..16).map(|_| appliance.host()).collect();
    late.iter_mut().for_each(|host| host.write(0, &[1; 4096]));
    drop((hosts, queues, late));
    eventually(|| ask_as_a_large_host(&appliance).1 == 128);
}
