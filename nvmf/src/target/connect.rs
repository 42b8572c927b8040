//! The Connect command, which makes a connection an admin or an I/O queue.
//!
//! A host that reconnects sends its unanswered commands again, and may then overwrite the same
//! blocks. So a Connect is answered only when every core has noticed the sockets that had closed by
//! then, and the host's commands from those have left the store.

use std::mem::offset_of;
use std::sync::Arc;
use std::time::Duration;

use skink_dataplane::{Caller, Nqn};
use skink_drivers::nvme::{Command, ConnectData, Status, fabrics, terminated};
use skink_security::tls::Names;
use zerocopy::FromBytes;

use super::QUEUE_ENTRIES_MAX;
use super::admin::Admin;
use super::connection::{Connection, Env, Role};
use super::controller::Controller;
use super::controller_ids::Path;
use super::subsystem::Registration;

pub(super) struct Joining {
    slot: usize,
    roll_call: u64,
    queue_id: u16,
    entries: u16,
    flow_control: bool,
    keep_alive: Duration,
    controller_id: u16,
    host: Nqn,
    host_id: [u8; 16],
    line: [u8; 16],
    is_discovery: bool,
}

/// A status, and the result that goes with it.
type Refusal = (Status, u64);

fn invalid_in_command(offset: usize) -> Refusal {
    (Status::CONNECT_INVALID_PARAMETERS, offset as u64)
}

fn invalid_in_data(offset: usize) -> Refusal {
    (Status::CONNECT_INVALID_PARAMETERS, 1 << 16 | offset as u64)
}

const UNNAMED_HOST: &str = "nqn.2014-08.org.nvmexpress:uuid:00000000-0000-0000-0000-000000000000";
const QUEUE_ID_OFFSET: usize = offset_of!(Command, cdw10) + 2;

impl Connection {
    pub fn connect(&mut self, env: &mut Env<'_, '_>, slot: usize) {
        match self.parse_connect(env, slot) {
            Ok(joining) => self.role = Role::Joining(Box::new(joining)),
            Err((status, result)) => self.answer(env, slot, status, result),
        }
    }

    fn parse_connect(&self, env: &Env<'_, '_>, slot: usize) -> Result<Joining, Refusal> {
        let (command, pages) = (&self.slots[slot].command, &self.slots[slot].pages);
        if self.slots[slot].received != size_of::<ConnectData>() {
            return Err((Status::SGL_LENGTH_INVALID, 0));
        }
        let (data, _) = ConnectData::ref_from_prefix(&pages[0][..]).expect("it fits in a page");
        if command.cdw10.get() as u16 != 0 {
            return Err((Status::CONNECT_INCOMPATIBLE_FORMAT, 0));
        }
        let size = command.cdw11.get() as u16;
        if !(1..QUEUE_ENTRIES_MAX).contains(&size) {
            return Err(invalid_in_command(offset_of!(Command, cdw11)));
        }
        let subsystem = &env.shared.subsystem;
        let is_discovery = match terminated(&data.subnqn) {
            Some(fabrics::DISCOVERY_NQN) => true,
            Some(nqn) if nqn == subsystem.nqn.as_str() => false,
            _ => return Err(invalid_in_data(offset_of!(ConnectData, subnqn))),
        };
        // SPDK's tools leave the name empty unless they are given one.
        let host =
            terminated(&data.hostnqn).map(|nqn| if nqn.is_empty() { UNNAMED_HOST } else { nqn });
        let host = host.and_then(|nqn| nqn.parse().ok());
        let host: Nqn = host.ok_or(invalid_in_data(offset_of!(ConnectData, hostnqn)))?;
        // Its key proves only the names that the handshake was for.
        let is_proved = |names: &Names| {
            names.host == host.as_str() && Some(&*names.subsystem) == terminated(&data.subnqn)
        };
        if !self.stream.names().is_none_or(is_proved) {
            return Err((Status::CONNECT_INVALID_HOST, 0));
        }
        let queue_id = (command.cdw10.get() >> 16) as u16;
        // The close of the old connection may never arrive, and its commands may come late.
        if queue_id == 0 && !is_discovery && data.line != [0; 16] {
            let is_old = |it: &Arc<Controller>| it.line == data.line && it.host == host;
            subsystem.controllers().into_iter().filter(is_old).for_each(|old| old.die());
        }
        Ok(Joining {
            slot,
            queue_id,
            entries: size + 1,
            flow_control: (command.cdw11.get() >> 16) as u8 & fabrics::DISABLE_SQ_FLOW_CONTROL == 0,
            keep_alive: Duration::from_millis(command.cdw12.get().into()),
            controller_id: data.cntlid.get(),
            host,
            line: data.line,
            host_id: data.hostid,
            is_discovery,
            roll_call: subsystem.call_roll(),
        })
    }

    /// Answers a pending Connect, if the way is clear.
    pub fn poll_joining(&mut self, env: &mut Env<'_, '_>) {
        let (Role::Joining(joining), subsystem) = (&self.role, &env.shared.subsystem) else {
            return;
        };
        let in_the_way =
            |other: &Arc<Controller>| other.host == joining.host && other.has_stragglers();
        if !subsystem.all_answered(joining.roll_call)
            || subsystem.controllers().iter().any(in_the_way)
        {
            return;
        }
        let Role::Joining(joining) = std::mem::replace(&mut self.role, Role::Unassigned) else {
            return;
        };
        match self.join(env, &joining) {
            Ok(role) => {
                (self.role, self.queue_id, self.entries) =
                    (role, joining.queue_id, joining.entries);
                self.head = joining.flow_control.then_some(1);
                let id = self.controller().expect("just joined").id;
                let demand = if self.is_barred { fabrics::MUST_AUTHENTICATE } else { 0 };
                self.answer(env, joining.slot, Status::SUCCESS, u64::from(id) | demand);
            }
            Err((status, result)) => self.answer(env, joining.slot, status, result),
        }
    }

    fn registration(&self, env: &Env<'_, '_>, joining: &Joining) -> Result<Registration, Refusal> {
        if joining.is_discovery {
            return Ok(Registration::Discovery);
        }
        let to = self.stream.local_addr().map_err(|_| (Status::INTERNAL_ERROR, 0))?;
        Ok(Registration::Io {
            opening: env.port.opening(),
            path: Path { host: joining.host.clone(), from: self.peer.ip(), to },
            is_lasting: !joining.keep_alive.is_zero(),
        })
    }

    fn join(&mut self, env: &Env<'_, '_>, joining: &Joining) -> Result<Role, Refusal> {
        let (subsystem, host, address) = (&env.shared.subsystem, &joining.host, self.peer.ip());
        let catalog = &env.shared.namespaces.catalog;
        let terms = subsystem.terms(catalog, host, address);
        let (admitted, is_encrypted) = (terms.is_some(), self.stream.names().is_some());
        if !admitted {
            match catalog.denied().contains(host) {
                true => tracing::warn!("{address}: {host} has been denied, and stays out"),
                false => tracing::warn!(
                    "{address}: {host} is not on the list; let it in with `skink host allow`"
                ),
            }
            if !joining.is_discovery {
                return Err((Status::CONNECT_INVALID_HOST, 0));
            }
        }
        let terms = terms.unwrap_or_default();
        // Hosts bring no keys to discovery, which tells only where the subsystem is. The key may have
        // been replaced since the handshake.
        if !joining.is_discovery
            && terms.keys.tls.is_some()
            && terms.keys.tls.as_ref() != self.stream.key()
        {
            tracing::warn!("{address}: {host} has a TLS key, and must connect with that");
            return Err((Status::CONNECT_INVALID_HOST, 0));
        }
        let (host_id, grant) = (uuid::Uuid::from_bytes(joining.host_id), terms.grant);
        let (listed, gone) = (catalog.hosts_edition(), Arc::default());
        self.caller = Arc::new(Caller { host: Some(host.clone()), host_id, grant, listed, gone });
        self.is_barred = !joining.is_discovery && terms.keys.secret.is_some();
        let wrong_controller = invalid_in_data(offset_of!(ConnectData, cntlid));
        if joining.queue_id == 0 {
            if joining.controller_id != fabrics::ANY_CONTROLLER {
                return Err(wrong_controller);
            }
            let new = |id| {
                Controller::new(
                    id,
                    host.clone(),
                    [joining.host_id, joining.line],
                    address,
                    joining.is_discovery,
                    is_encrypted,
                )
            };
            let Some(controller) = subsystem.register(self.registration(env, joining)?, new) else {
                tracing::warn!("{address}: {host} is refused, as there are too many controllers");
                return Err((Status::CONNECT_BUSY, 0));
            };
            if !joining.is_discovery {
                tracing::info!("{host} connected from {address} as controller {}", controller.id);
            }
            return Ok(Role::Admin(Box::new(Admin::new(
                controller,
                joining.keep_alive,
                admitted,
                env.port.now(),
            ))));
        }
        let controller = subsystem.controller(joining.controller_id).filter(|controller| {
            controller.is_alive()
                && controller.host == *host
                && controller.host_id == joining.host_id
        });
        let controller = controller.ok_or(wrong_controller)?;
        let mut state = controller.state();
        if joining.is_discovery
            || controller.is_discovery
            || joining.queue_id > state.io_queues_granted
        {
            return Err(invalid_in_command(QUEUE_ID_OFFSET));
        }
        if !state.io_queues.is_empty() && !subsystem.has_room_for_further_queue() {
            tracing::warn!(
                "{address}: {host} is refused a further queue, as connections are short"
            );
            return Err((Status::CONNECT_BUSY, 0));
        }
        if !controller.is_io_open() || !state.io_queues.insert(joining.queue_id) {
            return Err((Status::COMMAND_SEQUENCE_ERROR, 0));
        }
        drop(state);
        Ok(Role::Io(controller))
    }
}
