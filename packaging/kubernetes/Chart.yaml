apiVersion: v2
name: corral
description: Limits on the disk I/O, open files and more of pods and namespaces
version: 0.1.0
kubeVersion: ">=1.25.0-0"
