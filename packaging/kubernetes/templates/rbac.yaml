apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "corral.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: corral}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list, watch]}
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: corral}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: corral}
subjects: [{kind: ServiceAccount, name: corral, namespace: {{ .Release.Namespace | quote }}}]
---
# To tell an uninstall from a rollout.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "corral.metadata" . | nindent 2 }}
rules:
  - {apiGroups: [apps], resources: [daemonsets], resourceNames: [corral], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "corral.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: corral}
subjects: [{kind: ServiceAccount, name: corral, namespace: {{ .Release.Namespace | quote }}}]
