//! Which IP addresses are on the public internet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Special-purpose networks (RFC 6890), multicast, and the address at which Azure serves its virtual machines.
const SPECIAL_V4: [([u8; 4], u32); 15] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([168, 63, 129, 16], 32),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 0, 2, 0], 24),
    ([192, 88, 99, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    ([224, 0, 0, 0], 3),
];

const GLOBAL_UNICAST: ([u16; 2], u32) = ([0x2000, 0], 3);
/// Inside global unicast: Teredo and other protocol assignments, documentation, and 6to4.
const SPECIAL_V6: [([u16; 2], u32); 4] =
    [([0x2001, 0], 23), ([0x2001, 0xdb8], 32), ([0x2002, 0], 16), ([0x3fff, 0], 20)];
/// On an IPv6-only network, DNS64 puts an IPv4 address behind this prefix (RFC 6052).
const NAT64: Ipv6Addr = Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0);

/// Whether the gateway may dial this address when a stranger names it.
pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            let holds =
                |(start, bits): &([u8; 4], u32)| (address.to_bits() ^ u32::from_be_bytes(*start)) >> (32 - bits) == 0;
            !SPECIAL_V4.iter().any(holds)
        }
        IpAddr::V6(address) if address.to_bits() >> 32 == NAT64.to_bits() >> 32 => {
            is_public(Ipv4Addr::from_bits(address.to_bits() as u32).into())
        }
        IpAddr::V6(address) => {
            let holds = |&([first, second], bits): &([u16; 2], u32)| {
                (address.to_bits() ^ Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0).to_bits()) >> (128 - bits) == 0
            };
            holds(&GLOBAL_UNICAST) && !SPECIAL_V6.iter().any(holds)
        }
    }
}
