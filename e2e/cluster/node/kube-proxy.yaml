apiVersion: kubeproxy.config.k8s.io/v1alpha1
kind: KubeProxyConfiguration
clientConnection:
  kubeconfig: "@DIR@/admin.kubeconfig"
mode: nftables
clusterCIDR: 10.244.0.0/24
# Zero leaves the kernel's settings alone.
conntrack:
  maxPerCore: 0
  tcpEstablishedTimeout: 0s
  tcpCloseWaitTimeout: 0s
