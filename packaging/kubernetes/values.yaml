image:
  repository: corral
  tag: dev
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The text of an rctl.conf. An edit applies without a restart.
rules: ""

# The pod has the node's network, so these ports must be free on it.
metrics:
  port: 9742
  # Serve them beyond loopback. A PodMonitor does so too.
  public: false
probePort: 9743

# These two need the Prometheus Operator.
podMonitor:
  enabled: false
  labels: {}
alerts:
  enabled: false
  labels: {}

nriDirectory: /var/run/nri
# More flags for `corral run`.
flags: []
resources:
  requests: {cpu: 20m, memory: 64Mi}
priorityClassName: system-node-critical
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{operator: Exists}]
