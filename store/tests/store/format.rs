//! Replicas of different releases share one store, and durable records outlive an upgrade.

use crate::support::*;

#[test]
fn format_1_stays_as_it_is() {
    let sealed = "AQABAgMEBQYHCAkKC1TYSYiStm2s9kp2qDnsX2yw9QY";
    assert_eq!(keyring(&["a"]).open(&["c", "d"], sealed), Some("x".to_owned()));
    assert_eq!(NOTES.key("team", &["a"]).as_str(), "mcpgate:1:notes:team:Oxlv1JB77fUcMJDpg18vfLYefuGyKZ6juP7ZtBg6gio");
}
