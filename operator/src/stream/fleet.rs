//! The gateways that statuses wait for, and the version that each has acknowledged.
//!
//! Every ready gateway pod counts, connected or not. So does every connected gateway that has a config, which covers
//! processes outside the cluster and pods that are about to turn ready.

use std::collections::HashMap;

use mcpgate_policy::{config::StateSealing, stream::Features};

use crate::watch::GatewayPod;

/// A gateway whose token the API server vouched for.
#[derive(Debug, PartialEq)]
pub struct Gateway {
    pub name: String,
    /// Absent if the token is bound to no pod.
    pub pod_uid: Option<String>,
    /// Whether it had a config when it connected.
    pub serving: bool,
    pub features: Features,
    /// How that config seals request states.
    pub request_state: Option<StateSealing>,
}

impl Gateway {
    /// Whether it cannot seal request states, or was not sealing them when it connected.
    pub fn passes_plain_states(&self) -> bool {
        !self.features.seals_request_state() || self.request_state == Some(StateSealing::Off)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Connected,
    /// It rejected the last update that it was sent.
    Rejecting,
    Disconnected,
    /// It stands for the pods that may have started since the watch of gateway pods failed.
    Unlisted,
}

#[derive(Clone, Debug, PartialEq)]
pub struct GatewayProgress {
    pub name: String,
    /// The serial of the last version that it acknowledged to this leader, or 0.
    pub acked: u64,
    pub state: State,
    /// Absent for a pod that has not connected to this leader.
    pub features: Option<Features>,
}

#[derive(Default)]
pub struct Fleet {
    pods: Vec<GatewayPod>,
    /// The latest serial when the watch of gateway pods failed. A pod that started later has at least that version.
    unlisted_since: Option<u64>,
    streams: HashMap<u64, Stream>,
    last_stream: u64,
    /// What each pod had acknowledged and announced on streams that have ended, by its uid.
    past_streams: HashMap<String, (u64, Features)>,
    /// Whether a gateway that passes plain request states has connected since `take_plain_states`.
    plain_states: bool,
}

struct Stream {
    gateway: Gateway,
    acked: u64,
    rejecting: bool,
}

impl Fleet {
    pub fn set_pods(&mut self, pods: Vec<GatewayPod>) {
        self.past_streams.retain(|uid, _| pods.iter().any(|pod| pod.uid == *uid));
        self.pods = pods;
    }

    /// Records whether the list of pods is current, at the time when `serial` is the latest.
    pub fn set_pods_current(&mut self, is_current: bool, serial: u64) {
        self.unlisted_since = (!is_current).then(|| self.unlisted_since.unwrap_or(serial));
    }

    pub(super) fn connect(&mut self, gateway: Gateway) -> u64 {
        self.plain_states |= gateway.passes_plain_states();
        self.last_stream += 1;
        self.streams.insert(self.last_stream, Stream { gateway, acked: 0, rejecting: false });
        self.last_stream
    }

    /// Records a stream's answer: the serial that it acknowledged, or a rejection.
    pub(super) fn answer(&mut self, stream: u64, acked: Option<u64>) {
        if let Some(stream) = self.streams.get_mut(&stream) {
            stream.acked = acked.unwrap_or(stream.acked);
            stream.rejecting = acked.is_none();
        }
    }

    pub(super) fn disconnect(&mut self, stream: u64) {
        if let Some(Stream { gateway: Gateway { pod_uid: Some(uid), features, .. }, acked, .. }) =
            self.streams.remove(&stream)
            && self.pods.iter().any(|pod| pod.uid == uid)
        {
            let past_streams = self.past_streams.entry(uid).or_default();
            *past_streams = (acked.max(past_streams.0), features);
        }
    }

    /// Whether some gateway cannot seal request states, or one has connected without sealing them since the last call.
    pub fn take_plain_states(&mut self) -> bool {
        let ready = self.pods.iter().filter(|pod| pod.ready);
        let disconnected = ready.filter_map(|pod| Some(self.past_streams.get(&pod.uid)?.1));
        let mut all = self.streams.values().map(|stream| stream.gateway.features).chain(disconnected);
        std::mem::take(&mut self.plain_states) || all.any(|features| !features.seals_request_state())
    }

    /// The gateways that count, by name.
    pub fn progress(&self) -> Vec<GatewayProgress> {
        let mut all = Vec::new();
        let mut by_pod = HashMap::new();
        let ready = self.pods.iter().filter(|pod| pod.ready);
        by_pod.extend(ready.map(|pod| {
            (&pod.uid, GatewayProgress { name: pod.name.clone(), acked: 0, state: State::Disconnected, features: None })
        }));
        for Stream { gateway, acked, rejecting } in self.streams.values() {
            let state = if *rejecting { State::Rejecting } else { State::Connected };
            let progress =
                GatewayProgress { name: gateway.name.clone(), acked: *acked, state, features: Some(gateway.features) };
            let serving = gateway.serving || *acked > 0;
            match &gateway.pod_uid {
                // A pod may still have a dead stream beside its new one. The stream that is further along counts.
                Some(uid) if by_pod.get(uid).map_or(serving, |known| known.acked <= *acked) => {
                    by_pod.insert(uid, progress);
                }
                None if serving => all.push(progress),
                _ => {}
            }
        }
        for (uid, mut progress) in by_pod {
            if let Some((acked, features)) = self.past_streams.get(uid) {
                progress.acked = progress.acked.max(*acked);
                progress.features.get_or_insert(*features);
            }
            all.push(progress);
        }
        let name = "any gateway pod that the operator cannot list";
        let unlisted = |acked| GatewayProgress { name: name.into(), acked, state: State::Unlisted, features: None };
        all.extend(self.unlisted_since.map(unlisted));
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(name: &str, ready: bool) -> GatewayPod {
        GatewayPod { name: name.into(), uid: name.into(), ready }
    }

    fn gateway(name: &str, pod_uid: Option<&str>) -> Gateway {
        Gateway {
            name: name.into(),
            pod_uid: pod_uid.map(Into::into),
            serving: false,
            features: Features::ALL,
            request_state: None,
        }
    }

    fn summary(fleet: &Fleet) -> Vec<String> {
        fleet
            .progress()
            .iter()
            .map(|GatewayProgress { name, acked, state, .. }| format!("{name} {acked} {state:?}"))
            .collect()
    }

    #[test]
    fn a_ready_pod_counts_whether_or_not_it_is_connected() {
        let mut fleet = Fleet::default();
        fleet.set_pods(vec![pod("a", true), pod("starting", false)]);
        assert_eq!(summary(&fleet), ["a 0 Disconnected"]);
        let stream = fleet.connect(gateway("a", Some("a")));
        fleet.answer(stream, Some(3));
        fleet.answer(stream, None);
        assert_eq!(summary(&fleet), ["a 3 Rejecting"]);
        fleet.disconnect(stream);
        assert_eq!(summary(&fleet), ["a 3 Disconnected"]);
    }

    #[test]
    fn an_old_pod_counts_as_old_while_it_is_ready_even_without_a_stream() {
        let mut fleet = Fleet::default();
        fleet.set_pods(vec![pod("a", true)]);
        let stream = fleet.connect(Gateway { features: Features::default(), ..gateway("a", Some("a")) });
        fleet.disconnect(stream);
        assert!(fleet.take_plain_states() && fleet.take_plain_states());
        assert_eq!(fleet.progress()[0].features, Some(Features::default()));
        fleet.set_pods(vec![pod("a", false)]);
        assert!(!fleet.take_plain_states());
    }

    #[test]
    fn a_dead_stream_does_not_hold_back_its_pod() {
        let mut fleet = Fleet::default();
        fleet.set_pods(vec![pod("a", true)]);
        for serial in [1, 2] {
            let stream = fleet.connect(gateway("a", Some("a")));
            fleet.answer(stream, Some(serial));
        }
        assert_eq!(summary(&fleet), ["a 2 Connected"]);
    }

    #[test]
    fn a_process_counts_while_it_serves_and_cannot_answer_for_a_pod_of_its_name() {
        let mut fleet = Fleet::default();
        let stream = fleet.connect(gateway("a", None));
        assert!(fleet.progress().is_empty());
        fleet.answer(stream, Some(1));
        fleet.set_pods(vec![pod("a", true)]);
        assert_eq!(summary(&fleet), ["a 1 Connected", "a 0 Disconnected"]);
        fleet.disconnect(stream);
        assert_eq!(summary(&fleet), ["a 0 Disconnected"]);
    }
}
