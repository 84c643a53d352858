# shellcheck shell=bash
# The network and the control plane of bin/with-cluster, which sources this and runs it in the cluster's folder.

keep_running() {
  while true; do
    "$@" &
    echo $! >"pids/$1"
    wait $! || sleep 1
  done >>"logs/$1.log" 2>&1 </dev/null &
}

wait_for() {
  local deadline=$((SECONDS + 180))
  until "$@" >logs/wait.log 2>&1; do
    if ((SECONDS > deadline)); then
      echo "with-cluster: '$*' still fails: $(<logs/wait.log)" >&2
      return 1
    fi
    sleep 0.3
  done
}

# A packet for a Service address must have a route before kube-proxy's rules can rewrite it. Both ends of this link are
# inside the namespace, so the route leads nowhere.
start_network() {
  hostname e2e-node
  ip -batch - <<END
link set lo up
link add uplink type veth peer name dead-end
link set uplink up
link set dead-end up
address add $NODE_IP/24 dev uplink
route add default dev uplink
END
}

# certify NAME SUBJECT [OPENSSL OPTION…]
certify() {
  openssl req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
    -keyout "$1.key" -out "$1.crt" -subj "${@:2}" 2>>logs/openssl.log
}

start_control_plane() {
  local leaf=(-CA ca.crt -CAkey ca.key -addext 'basicConstraints=critical,CA:FALSE')
  local api=kubernetes.default.svc
  certify ca /CN=e2e
  certify admin /CN=admin/O=system:masters "${leaf[@]}"
  certify apiserver /CN=apiserver "${leaf[@]}" -addext "subjectAltName=DNS:$api,DNS:$api.cluster.local,IP:10.96.0.1,IP:$NODE_IP"
  openssl genpkey -algorithm RSA -quiet -out tokens.key
  cat >"$KUBECONFIG" <<END
apiVersion: v1
kind: Config
current-context: e2e
contexts: [{name: e2e, context: {cluster: e2e, user: admin}}]
clusters: [{name: e2e, cluster: {server: "https://$NODE_IP:6443", certificate-authority: "$PWD/ca.crt"}}]
users: [{name: admin, user: {client-certificate: "$PWD/admin.crt", client-key: "$PWD/admin.key"}}]
END
  chmod 600 "$KUBECONFIG"

  keep_running etcd --data-dir=etcd --unsafe-no-fsync --log-level=warn
  keep_running kube-apiserver --advertise-address="$NODE_IP" --etcd-servers=http://127.0.0.1:2379 \
    --tls-cert-file=apiserver.crt --tls-private-key-file=apiserver.key --client-ca-file=ca.crt \
    --authorization-mode=RBAC --service-cluster-ip-range=10.96.0.0/16 \
    --service-account-issuer="https://$api.cluster.local" \
    --service-account-signing-key-file=tokens.key --service-account-key-file=tokens.key \
    --kubelet-preferred-address-types=InternalIP --kubelet-client-certificate=admin.crt --kubelet-client-key=admin.key \
    --audit-policy-file="$E2E/cluster/audit-policy.yaml" --audit-log-path=logs/audit.log
  wait_for kubectl get --raw=/readyz
  keep_running kube-controller-manager --kubeconfig="$KUBECONFIG" --secure-port=0 --leader-elect=false \
    --service-account-private-key-file=tokens.key --root-ca-file=ca.crt --flex-volume-plugin-dir="$PWD/volume-plugins"
  wait_for kubectl get configmap/kube-root-ca.crt serviceaccount/default
}
