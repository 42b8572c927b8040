//! Get Features and Set Features.

use std::sync::atomic::Ordering;
use std::time::Duration;

use skink_drivers::nvme::{ALL_NAMESPACES, Command, Status, feature};

use super::admin::{Admin, DISCOVERY_EVENTS, NAMESPACE_EVENTS, Reply};
use super::connection::Env;
use super::temperature::Kelvin;

const SAVE: u32 = 1 << 31;
const HEALTH_EVENTS: u32 = 0xff;

fn identifier(admin: &Admin, command: &Command) -> Result<u8, Status> {
    let id = command.cdw10.get() as u8;
    let for_discovery = matches!(id, feature::ASYNC_EVENTS | feature::KEEP_ALIVE_TIMER);
    if admin.controller.is_discovery && !for_discovery {
        Err(Status::INVALID_FIELD)
    } else {
        Ok(id)
    }
}

fn is_inert(id: u8) -> bool {
    use feature::*;
    matches!(id, ARBITRATION | POWER_MANAGEMENT | ERROR_RECOVERY | WRITE_ATOMICITY)
}

/// Submission and completion queues, each counted from zero.
fn queue_counts(queues: u16) -> u32 {
    u32::from(queues - 1) * 0x1_0001
}

pub(super) fn get(admin: &Admin, command: &Command) -> Result<Reply, Status> {
    let (controller, mut thresholds) = (&admin.controller, admin.thresholds);
    let value = match identifier(admin, command)? {
        feature::TEMPERATURE_THRESHOLD => {
            thresholds.selected(command.cdw11.get()).map_or(0, |threshold| threshold.0.into())
        }
        id if is_inert(id) => admin.inert_features[usize::from(id)],
        feature::VOLATILE_WRITE_CACHE => (!controller.write_through.load(Ordering::Relaxed)).into(),
        feature::NUMBER_OF_QUEUES => queue_counts(controller.state().io_queues_granted),
        feature::ASYNC_EVENTS => admin.events_enabled,
        feature::KEEP_ALIVE_TIMER => admin.keep_alive.as_millis() as u32,
        feature::RESERVATION_MASK => admin.notices.mask(command.nsid.get()),
        feature::RESERVATION_PERSISTENCE => 1,
        feature::HOST_IDENTIFIER
            if command.cdw11.get() & 1 == 1 && command.sgl.length.get() >= 16 =>
        {
            return Ok(Reply::Data(controller.host_id.to_vec()));
        }
        _ => return Err(Status::INVALID_FIELD),
    };
    Ok(Reply::Result(value.into()))
}

pub(super) fn set(
    env: &Env<'_, '_>,
    admin: &mut Admin,
    command: &Command,
) -> Result<Reply, Status> {
    let value = command.cdw11.get();
    match identifier(admin, command)? {
        _ if command.cdw10.get() & SAVE != 0 => return Err(Status::FEATURE_NOT_SAVEABLE),
        id if is_inert(id) => admin.inert_features[usize::from(id)] = value,
        feature::TEMPERATURE_THRESHOLD => {
            if let Some(threshold) = admin.thresholds.selected(value) {
                *threshold = Kelvin(value as u16);
            }
        }
        feature::VOLATILE_WRITE_CACHE => {
            admin.controller.write_through.store(value & 1 == 0, Ordering::Relaxed)
        }
        feature::ASYNC_EVENTS => {
            admin.events_enabled = value & (HEALTH_EVENTS | NAMESPACE_EVENTS | DISCOVERY_EVENTS)
        }
        feature::KEEP_ALIVE_TIMER => admin.keep_alive = Duration::from_millis(value.into()),
        feature::RESERVATION_MASK => match command.nsid.get() {
            ALL_NAMESPACES => admin.notices.mask_all(value & 0b1110),
            nsid => {
                env.shared.namespaces.ensure_valid(nsid)?;
                admin.notices.mask_one(&env.shared.namespaces.catalog, nsid, value & 0b1110);
            }
        },
        feature::RESERVATION_PERSISTENCE if value & 1 == 0 => {
            return Err(Status::FEATURE_NOT_CHANGEABLE);
        }
        feature::RESERVATION_PERSISTENCE => {}
        feature::HOST_IDENTIFIER => return Err(Status::COMMAND_SEQUENCE_ERROR),
        feature::NUMBER_OF_QUEUES => {
            let wanted = (value as u16)
                .max((value >> 16) as u16)
                .checked_add(1)
                .ok_or(Status::INVALID_FIELD)?;
            let most = env.shared.subsystem.queues_to_grant(env.port.now());
            let mut state = admin.controller.state();
            if !state.io_queues.is_empty() {
                return Err(Status::COMMAND_SEQUENCE_ERROR);
            }
            state.io_queues_granted = wanted.min(most);
            // Linux sets a timer. Skink's own clients do not, and most use one queue.
            state.granted_at = (!admin.keep_alive.is_zero()).then(|| env.port.now());
            return Ok(Reply::Result(queue_counts(state.io_queues_granted).into()));
        }
        _ => return Err(Status::INVALID_FIELD),
    }
    Ok(Reply::Result(0))
}
