apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication:
  x509:
    clientCAFile: "@DIR@/ca.crt"
containerRuntimeEndpoint: "unix://@DIR@/containerd.sock"
volumePluginDir: "@DIR@/volume-plugins"
clusterDomain: cluster.local
clusterDNS: ["@NODE_IP@"]
resolvConf: ""
# The machine is borrowed: accept it as it is, and manage none of its resources.
failSwapOn: false
failCgroupV1: false
cgroupsPerQOS: false
enforceNodeAllocatable: []
imageGCHighThresholdPercent: 100
evictionHard:
  nodefs.available: 0%
