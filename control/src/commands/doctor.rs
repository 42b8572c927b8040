//! `doctor`.

use anyhow::{Result, ensure};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use serde::Serialize;
use skink_drivers::file::{self, Interface};
use skink_drivers::pci::sysfs::{self, Slot};
use skink_drivers::pci::{DriveError, binding};

use super::pci::drives_of;
use crate::args::Listing;
use crate::config::Config;
use crate::devices::DeviceSpec;
use crate::directory::Directory;
use crate::output;
use crate::units::{Cores, Size};

const HUGE_PAGE_BYTES: u64 = 2 << 20;
/// The queues, and the buffers for taking in a device.
const LOCKED_BESIDES: u64 = 64 << 20;
const HUGE_PAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";

#[derive(Serialize)]
struct DriveInfo {
    /// For `--link`, once its controller is bound.
    name: String,
    path: String,
    model: String,
    size: u64,
}

#[derive(Serialize)]
struct ControllerInfo {
    address: String,
    kind: String,
    driver: Option<String>,
    iommu_group: Option<u32>,
    /// The other functions in that.
    shares_with: Vec<String>,
    ready: bool,
    /// Known only while the kernel drives it.
    drives: Vec<DriveInfo>,
}

#[derive(Serialize)]
struct Problem {
    /// The cause, and what mends it.
    text: String,
    /// Whether it keeps the store in the directory from starting whole.
    blocking: bool,
}

#[derive(Serialize)]
pub struct Findings {
    io_uring: bool,
    iommu: bool,
    /// In bytes; `None` for no limit.
    memlock: Option<u64>,
    huge_pages: u64,
    huge_pages_free: u64,
    /// The bytes of buffers that `serve` would take.
    buffers: u64,
    controllers: Vec<ControllerInfo>,
    problems: Vec<Problem>,
}

fn describe(slot: &Slot) -> ControllerInfo {
    let others = slot
        .group
        .into_iter()
        .flat_map(|group| group.members())
        .filter(|it| it.address != slot.address);
    let drives = drives_of(slot).into_iter().map(|(disk, drive)| DriveInfo {
        name: drive.to_string(),
        path: format!("/dev/{}", disk.name),
        model: disk.model,
        size: disk.bytes,
    });
    ControllerInfo {
        address: slot.address.to_string(),
        kind: slot.kind.map(|kind| kind.to_string()).unwrap_or_default(),
        driver: slot.driver.clone(),
        iommu_group: slot.group.map(|group| group.0),
        shares_with: others.map(|it| it.address.to_string()).collect(),
        ready: slot.readiness().is_ok(),
        drives: drives.collect(),
    }
}

/// What keeps Skink's own drivers from a controller.
fn obstacle(slot: &Slot) -> Option<String> {
    let user = binding::user_of(slot)
        .map(|user| format!("{}: {user}, if Skink is to have it", slot.address));
    user.or(slot.readiness().err().as_ref().map(DriveError::to_string))
}

pub fn examine(config: &Config) -> Result<Findings> {
    let (specs, slots) = (config.devices(), sysfs::controllers());
    let drives: Vec<_> = specs
        .iter()
        .filter_map(|it| if let DeviceSpec::Drive(drive) = it { Some(drive) } else { None })
        .collect();
    let cores = Cores::resolve(config.cores.clone(), super::serve::DEFAULT_CORES)?.len();
    let buffers = config.settings(cores)?.arena_bytes(specs.cache.is_some());
    let count =
        |name| std::fs::read_to_string(format!("{HUGE_PAGES}/{name}")).ok()?.trim().parse().ok();
    let [huge_pages, free] =
        ["nr_hugepages", "free_hugepages"].map(|name| count(name).unwrap_or(0));
    let memlock = Some(getrlimit(Resource::RLIMIT_MEMLOCK)?.1)
        .filter(|&it| it != RLIM_INFINITY && !sysfs::may_lock_all());
    let (interface, iommu) = (file::probe(), sysfs::has_iommu());

    let mut problems = Vec::new();
    let mut note = |blocking, text| problems.push(Problem { text, blocking });
    let has_files = specs.iter().any(|it| matches!(it, DeviceSpec::File(..)));
    match &interface {
        Ok(Interface::IoUring) => {}
        Ok(Interface::Aio(why)) => note(false, why.clone()),
        Err(error) => note(has_files, error.to_string()),
    }
    if !iommu {
        note(
            !drives.is_empty(),
            format!(
                "there is no IOMMU, which only Skink's own drivers need; {}",
                sysfs::IOMMU_REMEDY
            ),
        );
    }
    for drive in &drives {
        if let Err(error) = Slot::of_kind(drive.address, Some(drive.kind)) {
            note(true, format!("{drive}: {error}"));
        }
    }
    for (slot, text) in
        slots.iter().filter(|_| iommu).filter_map(|slot| Some((slot, obstacle(slot)?)))
    {
        note(drives.iter().any(|drive| drive.address == slot.address), text);
    }
    if let Some(limit) = memlock.filter(|&limit| limit < buffers + LOCKED_BESIDES) {
        let (limit, needed, remedy) =
            (Size(limit), Size(buffers + LOCKED_BESIDES), sysfs::MEMLOCK_REMEDY);
        note(
            !drives.is_empty(),
            format!(
                "the memlock limit is {limit}, and Skink's own drivers may need {needed}; run `{remedy}`"
            ),
        );
    }
    let wanted = buffers.div_ceil(HUGE_PAGE_BYTES);
    if huge_pages < wanted {
        note(
            false,
            format!(
                "huge pages are optional, and a little faster; run `echo {wanted} | sudo tee {HUGE_PAGES}/nr_hugepages`"
            ),
        );
    }
    let io_uring = matches!(interface, Ok(Interface::IoUring));
    let controllers = slots.iter().map(describe).collect();
    Ok(Findings {
        io_uring,
        iommu,
        memlock,
        huge_pages,
        huge_pages_free: free,
        buffers,
        controllers,
        problems,
    })
}

fn print(findings: &Findings) -> Result<()> {
    let Findings { huge_pages, huge_pages_free, controllers, .. } = findings;
    let yes = |is| if is { "yes" } else { "no" };
    output::lines(format_args!(
        "io_uring    {}\nIOMMU       {}\nmemlock     {}\nhuge pages  {huge_pages_free} free of {huge_pages}\nbuffers     {}\n",
        yes(findings.io_uring),
        yes(findings.iommu),
        findings.memlock.map_or("unlimited".to_owned(), |it| Size(it).to_string()),
        Size(findings.buffers)
    ))?;
    let row = |it: &ControllerInfo| {
        let group = it.iommu_group.map_or("-".to_owned(), |group| group.to_string());
        let driver = it.driver.clone().unwrap_or("-".to_owned());
        [
            it.address.clone(),
            it.kind.clone(),
            driver,
            yes(it.ready).to_owned(),
            group,
            it.shares_with.join(" "),
        ]
    };
    if controllers.is_empty() {
        output::line("no NVMe or AHCI controller; files and other block devices need none")?;
    } else {
        output::table(
            ["CONTROLLER", "KIND", "DRIVER", "READY", "IOMMU GROUP", "SHARED WITH"],
            controllers.iter().map(row),
        )?;
    }
    let drives = controllers.iter().flat_map(|it| &it.drives);
    if drives.clone().next().is_some() {
        let row = |it: &DriveInfo| {
            [it.name.clone(), it.path.clone(), Size(it.size).to_string(), it.model.clone()]
        };
        output::line("")?;
        output::table(["DRIVE", "PATH", "SIZE", "MODEL"], drives.map(row))?;
    }
    findings.problems.iter().try_for_each(|Problem { text, blocking }| {
        output::lines(format_args!("\n{}: {text}", if *blocking { "problem" } else { "note" }))
    })
}

pub fn run(directory: &Directory, listing: Listing) -> Result<()> {
    let config =
        if directory.config_path().exists() { directory.config()? } else { Config::default() };
    let findings = examine(&config)?;
    if listing.json { output::json(&findings) } else { print(&findings) }?;
    ensure!(
        findings.problems.iter().all(|problem| !problem.blocking),
        "the store in {} needs those problems mended",
        directory.path().display()
    );
    Ok(())
}
