//! Ranges of IP addresses, in CIDR notation.

use std::{net::IpAddr, str::FromStr};

/// A range such as `10.0.0.0/8`. An address alone is a range of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    first: IpAddr,
    host_bits: u32,
}

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        let network_part = |address| number(address).checked_shr(self.host_bits).unwrap_or(0);
        address.is_ipv4() == self.first.is_ipv4() && network_part(address) == network_part(self.first)
    }
}

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
        let first: IpAddr = address.parse().map_err(|_| "expected an IP address or a range, such as 10.0.0.0/8")?;
        if first.to_canonical() != first {
            return Err("write an IPv4-mapped address as IPv4");
        }
        let width: u32 = if first.is_ipv4() { 32 } else { 128 };
        let length = length.map_or(Some(width), |length| length.parse().ok());
        let host_bits = length.and_then(|length| width.checked_sub(length));
        let host_bits = host_bits.ok_or("the prefix length must be from 0 to 32, or to 128 for IPv6")?;
        // A typing error here would trust far more than was meant.
        if number(first).trailing_zeros() < host_bits {
            return Err("the address has bits set beyond the prefix length; give the first address of the range");
        }
        Ok(Self { first, host_bits })
    }
}
