//! Network addresses, as users write them.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6, ToSocketAddrs};

use nix::net::if_::{if_indextoname, if_nametoindex};

/// IANA's port for NVMe over Fabrics.
pub const NVME_PORT: u16 = 4420;
const MALFORMED: &str = "not an address, like 127.0.0.1:4420, [::1]:4420 or [fe80::1%eth0]:4420";
const NO_SCOPE: &str = "a link-local address needs its interface, as in [fe80::1%eth0]:4420";
const NO_INTERFACE: &str = "this machine has no such interface; see `ip link`";

/// An address and a port. The interface that it names need not exist yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: SocketAddr,
    interface: Option<String>,
}

/// An IPv6 address, and its interface after a `%`.
fn scoped(text: &str) -> Option<(Ipv6Addr, Option<&str>)> {
    let (ip, scope) = text.split_once('%').map_or((text, None), |(ip, scope)| (ip, Some(scope)));
    let is_name = |it: &str| {
        !it.is_empty() && it.chars().all(|c| c.is_ascii_graphic() && !":/[]".contains(c))
    };
    Some((ip.parse().ok()?, scope)).filter(|_| scope.is_none_or(is_name))
}

/// The host, and the port if there is one. It looks nothing up.
pub fn split(text: &str) -> Result<(&str, Option<u16>), &'static str> {
    let text = text.trim();
    let port = |text: &str| text.parse().map(Some).map_err(|_| "a port is a number up to 65535");
    if let Some(rest) = text.strip_prefix('[') {
        return match rest.split_once(']').filter(|(host, _)| scoped(host).is_some()) {
            Some((host, "")) => Ok((host, None)),
            Some((host, rest)) => Ok((host, port(rest.strip_prefix(':').ok_or(MALFORMED)?)?)),
            None => Err(MALFORMED),
        };
    }
    let is_name = |it: &str| {
        !it.is_empty() && it.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    };
    // The resolver would take a lone port, or part of an address, for an IPv4 address.
    let is_numeric = text.chars().all(|c| c.is_ascii_digit() || c == '.');
    match text.rsplit_once(':') {
        Some((host, last)) if is_name(host) => Ok((host, port(last)?)),
        Some((host, last)) if scoped(host).is_some() && port(last).is_ok() => {
            Ok((host, port(last)?))
        }
        Some(_) if scoped(text).is_some() => Ok((text, None)),
        None if text.parse::<IpAddr>().is_ok() || is_name(text) && !is_numeric => Ok((text, None)),
        _ => Err(MALFORMED),
    }
}

/// What was understood, if `text` could also be an IPv6 address with no port.
pub fn remark(text: &str) -> Option<String> {
    let (host, port) = split(text).ok().filter(|_| scoped(text.trim()).is_some())?;
    Some(format!("port {} of {host}; an IPv6 address with no port goes in brackets", port?))
}

impl Endpoint {
    /// With `usual_port`, unless `text` has one.
    pub fn parse(text: &str, usual_port: u16) -> Result<Self, &'static str> {
        let (host, port) = split(text)?;
        let port = port.unwrap_or(usual_port);
        let Some((ip, scope)) = scoped(host) else {
            let found = (host, port).to_socket_addrs().ok().and_then(|mut all| all.next());
            let unknown =
                "not an address, nor a name that can be looked up; give one like 127.0.0.1:4420";
            return found.map(Self::from).ok_or(unknown);
        };
        let index = scope.and_then(|it| it.parse().ok());
        Ok(Self {
            address: SocketAddrV6::new(ip, port, 0, index.unwrap_or(0)).into(),
            interface: scope.filter(|_| index.is_none()).map(str::to_owned),
        })
    }

    /// Likewise, for an address that this machine is to listen on or connect to.
    pub fn parse_usable(text: &str, usual_port: u16) -> Result<Self, &'static str> {
        match Self::parse(text, usual_port)? {
            Self { address: SocketAddr::V6(it), interface: None }
                if it.ip().is_unicast_link_local() && it.scope_id() == 0 =>
            {
                Err(NO_SCOPE)
            }
            endpoint => Ok(endpoint),
        }
    }

    /// With its interface's present number. It fails with `ENODEV` while there is none of that name.
    pub fn resolve(&self) -> io::Result<SocketAddr> {
        let mut address = self.address;
        if let (SocketAddr::V6(address), Some(name)) = (&mut address, &self.interface) {
            address.set_scope_id(if_nametoindex(name.as_str())?);
        }
        Ok(address)
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { address, interface: None }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.interface {
            Some(name) => write!(f, "[{}%{name}]:{}", self.address.ip(), self.address.port()),
            None => self.address.fmt(f),
        }
    }
}

/// An appliance to connect to.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    Endpoint::parse_usable(text, NVME_PORT)?.resolve().map_err(|_| NO_INTERFACE)
}

/// An address to serve hosts on.
pub fn listener(text: &str) -> Result<Endpoint, &'static str> {
    Endpoint::parse_usable(text, NVME_PORT)
}

/// An address for discovery to report. Port 0 stands for the listener's.
pub fn advertised(text: &str) -> Result<Endpoint, &'static str> {
    Endpoint::parse(text, 0)
}

/// Without its port, as `nvme connect -a` takes it.
pub fn host_of(address: SocketAddr) -> String {
    let scope = if let SocketAddr::V6(it) = address { it.scope_id() } else { 0 };
    match if_indextoname(scope) {
        Ok(name) if scope != 0 => format!("{}%{}", address.ip(), name.to_string_lossy()),
        _ => address.ip().to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_parse_with_and_without_ports_brackets_and_interfaces() {
        for (text, understood) in [
            (" 127.0.0.1 ", "127.0.0.1:4420"),
            ("127.0.0.1:7", "127.0.0.1:7"),
            ("::", "[::]:4420"),
            ("::1", "[::1]:4420"),
            ("[::1]", "[::1]:4420"),
            ("::1:7", "[::1]:7"),
            ("2001:db8::1", "[2001:db8::1]:4420"),
            ("2001:db8::1:a", "[2001:db8::1:a]:4420"),
            ("fe80::1%eth0.5", "[fe80::1%eth0.5]:4420"),
            ("fe80::1%eth0:7", "[fe80::1%eth0]:7"),
            ("[fe80::1%3]:7", "[fe80::1%3]:7"),
        ] {
            assert_eq!(listener(text).unwrap().to_string(), understood);
            assert_eq!(remark(text).is_some(), text == "::1:7", "{text}");
        }
        for text in [
            "",
            "4420",
            ":4420",
            "10.0.1",
            "::1]",
            "[::1]7",
            "[a]",
            "a b",
            "127.0.0.1:",
            "127.0.0.1:65536",
            "fe80::1",
            "fe80::1%",
        ] {
            assert!(listener(text).is_err(), "{text}");
        }
        assert_eq!(host_of(address("fe80::1%lo").unwrap()), "fe80::1%lo");
        assert_eq!(address("fe80::1%unheard-of"), Err(NO_INTERFACE));
    }
}
