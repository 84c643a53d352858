# shellcheck shell=bash
# The node of bin/with-cluster, which sources this and runs it in the cluster's folder.

# The kubelet and containerd write to fixed folders and to settings of the whole kernel. Mounts that only this
# namespace sees take those writes.
hide_host() {
  local path copy
  for path in /run /var/log /var/lib/{cni,kubelet}; do
    mount --mkdir --types tmpfs scratch "$path"
  done
  for path in /proc/sys/{kernel/{panic,panic_on_oops,keys/root_max{bytes,keys}},vm/{overcommit_memory,panic_on_oom}}; do
    if [ -f "$path" ]; then
      copy=$(mktemp)
      cat "$path" >"$copy"
      mount --bind "$copy" "$path"
    fi
  done
  mount --make-rshared /
}

start_node() {
  local template archive
  hide_host
  echo 1 >/proc/sys/net/ipv4/ip_forward
  mkdir node
  for template in "$E2E"/cluster/node/*; do
    sed "s|@DIR@|$PWD|; s|@NODE_IP@|$NODE_IP|" "$template" >"node/${template##*/}"
  done

  keep_running containerd --config=node/containerd.toml
  wait_for ctr version
  for archive in "$IMAGES"/*.tar; do ctr images import "$archive" >>logs/images.log; done
  keep_running kubelet --kubeconfig="$KUBECONFIG" --config=node/kubelet.yaml --node-ip="$NODE_IP"
  keep_running kube-scheduler --kubeconfig="$KUBECONFIG" --secure-port=0 --leader-elect=false
  wait_for kubectl wait node/e2e-node --for=condition=Ready --timeout=2s
  keep_running kube-proxy --config=node/kube-proxy.yaml
  keep_running coredns -conf node/Corefile
}
