//! The addresses at which hosts find the subsystem, as discovery reports them.

use std::io;
use std::net::{SocketAddr, TcpListener};

use socket2::SockRef;

/// Where one listener takes connections.
#[derive(Clone, Copy, Debug)]
pub(super) struct Listening {
    address: SocketAddr,
    /// Whether it is `[::]`, and takes IPv4 too.
    is_dual_stack: bool,
}

impl Listening {
    pub fn of(listener: &TcpListener) -> io::Result<Self> {
        let address = listener.local_addr()?;
        Ok(Self {
            address,
            is_dual_stack: address.is_ipv6() && !SockRef::from(listener).only_v6()?,
        })
    }

    /// Where a host that has reached `local` can find it, if it can.
    fn seen_from(self, local: SocketAddr) -> Option<SocketAddr> {
        let (used, own) = (local.ip().to_canonical(), self.address.ip().to_canonical());
        let is_reachable = match (self.address, local) {
            _ if own.is_unspecified() => own.is_ipv4() == used.is_ipv4() || self.is_dual_stack,
            // It means something only on its own link, which the host must have come over.
            (SocketAddr::V6(address), _) if address.ip().is_unicast_link_local() => match local {
                SocketAddr::V6(local) if local.scope_id() != 0 => {
                    local.scope_id() == address.scope_id()
                }
                _ => own == used,
            },
            _ => used.is_loopback() || !own.is_loopback(),
        };
        let ip = if own.is_unspecified() { used } else { own };
        is_reachable.then_some(SocketAddr::new(ip, self.address.port()))
    }
}

#[derive(Default)]
pub(super) struct Ports {
    listeners: Vec<Listening>,
    advertised: Vec<SocketAddr>,
    /// Counts the changes.
    pub edition: u64,
}

impl Ports {
    pub fn add(&mut self, listening: Listening) {
        self.listeners.push(listening);
        self.edition += 1;
    }

    pub fn advertise(&mut self, addresses: Vec<SocketAddr>) {
        self.advertised = addresses;
        self.edition += 1;
    }

    /// Each address and its port ID for a host that has reached `local`, first the one that it used.
    /// None has a scope, since this machine's interfaces mean nothing to the host.
    pub fn seen_from(&self, local: SocketAddr) -> Vec<(SocketAddr, u16)> {
        let used = SocketAddr::new(local.ip().to_canonical(), local.port());
        let advertised = |it: &SocketAddr| {
            let ip = it.ip().to_canonical();
            Some(SocketAddr::new(if ip.is_unspecified() { used.ip() } else { ip }, it.port()))
        };
        let all: Vec<_> = match self.advertised.is_empty() {
            true => self.listeners.iter().map(|it| it.seen_from(local)).collect(),
            false => self.advertised.iter().map(advertised).collect(),
        };
        let mut ports: Vec<(SocketAddr, u16)> = Vec::new();
        for (address, id) in all.into_iter().zip(1..=u16::MAX) {
            let is_new = |address: &SocketAddr| ports.iter().all(|port| port.0 != *address);
            ports.extend(address.filter(is_new).map(|address| (address, id)));
        }
        ports.sort_by_key(|&(address, _)| address != used);
        ports
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ports(listeners: &[(&str, bool)]) -> Ports {
        let mut ports = Ports::default();
        for &(address, is_dual_stack) in listeners {
            ports.add(Listening { address: address.parse().unwrap(), is_dual_stack });
        }
        ports
    }

    fn seen(ports: &Ports, local: &str) -> Vec<String> {
        let ports = ports.seen_from(local.parse().unwrap());
        ports.into_iter().map(|(address, id)| format!("{id} {address}")).collect()
    }

    #[test]
    fn a_wildcard_is_reported_only_to_the_families_that_it_takes() {
        let ports = ports(&[("0.0.0.0:1", false), ("[::]:1", false), ("[::]:2", true)]);
        assert_eq!(seen(&ports, "192.0.2.1:1"), ["1 192.0.2.1:1", "3 192.0.2.1:2"]);
        assert_eq!(seen(&ports, "[::ffff:192.0.2.1]:2"), ["3 192.0.2.1:2", "1 192.0.2.1:1"]);
        assert_eq!(seen(&ports, "[2001:db8::1]:1"), ["2 [2001:db8::1]:1", "3 [2001:db8::1]:2"]);
        assert_eq!(seen(&ports, "[fe80::1%7]:1"), ["2 [fe80::1]:1", "3 [fe80::1]:2"]);
    }

    #[test]
    fn local_addresses_are_reported_only_where_they_mean_something() {
        let listeners = ["[fe80::1%2]:1", "[fe80::1%3]:2", "192.0.2.1:1", "127.0.0.1:1"];
        let ports = ports(&listeners.map(|it| (it, false)));
        assert_eq!(seen(&ports, "[fe80::1%3]:2"), ["2 [fe80::1]:2", "3 192.0.2.1:1"]);
        assert_eq!(seen(&ports, "192.0.2.1:1"), ["3 192.0.2.1:1"]);
        assert_eq!(seen(&ports, "127.0.0.1:1"), ["4 127.0.0.1:1", "3 192.0.2.1:1"]);
    }

    #[test]
    fn advertised_addresses_replace_the_listeners() {
        let mut ports = ports(&[("0.0.0.0:1", false)]);
        let advertised = ["127.0.0.1:5", "0.0.0.0:6", "127.0.0.1:5", "[fe80::1%2]:7"];
        ports.advertise(advertised.map(|it| it.parse().unwrap()).into());
        assert_eq!(
            seen(&ports, "192.0.2.1:1"),
            ["1 127.0.0.1:5", "2 192.0.2.1:6", "4 [fe80::1]:7"]
        );
        ports.advertise(Vec::new());
        assert_eq!(seen(&ports, "192.0.2.1:1"), ["1 192.0.2.1:1"]);
    }
}
