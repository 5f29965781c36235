# A gateway on each node that is labelled longhaul=enabled. Set the image and the interface first.
apiVersion: v1
kind: Namespace
metadata:
  name: longhaul
  labels:
    # The other levels forbid the node's network, host paths and NET_ADMIN.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: longhaul
  namespace: longhaul
data:
  longhaul.toml: |
    interface = "wan0"

    [limits]
    memory = "512MiB"

    [state]
    directory = "/run/shm/longhaul"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: longhaul
  namespace: longhaul
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: longhaul
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # An interface takes one gateway at a time.
      maxSurge: 0
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: longhaul
    spec:
      nodeSelector:
        kubernetes.io/os: linux
        longhaul: enabled
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than shutdown.deadline.
      terminationGracePeriodSeconds: 15
      containers:
        - name: gateway
          image: registry.example.com/longhaul:0.1.0
          args: [run, --config, /etc/longhaul/longhaul.toml]
          env:
            - name: NODE_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.hostIP
            # For the kubelet and Prometheus. An IPv6 node needs "[$(NODE_IP)]:9464".
            - name: LONGHAUL_ADMIN_LISTEN
              value: $(NODE_IP):9464
          ports:
            - name: admin
              containerPort: 9464
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
            periodSeconds: 10
            timeoutSeconds: 3
          # No CPU limit, since throttling would delay every packet.
          resources:
            requests:
              cpu: 500m
              memory: 1Gi
            limits:
              memory: 1Gi
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            # The program gains NET_ADMIN from its file, which counts as an escalation.
            allowPrivilegeEscalation: true
            capabilities:
              drop: [ALL]
              add: [NET_ADMIN]
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - name: config
              mountPath: /etc/longhaul
              readOnly: true
            - name: tun
              mountPath: /dev/net/tun
            - name: state
              mountPath: /run/shm
      volumes:
        - name: config
          configMap:
            name: longhaul
        # The node's tmpfs that any user may write to. An emptyDir would go with its pod.
        - name: state
          hostPath:
            path: /dev/shm
            type: Directory
        - name: tun
          hostPath:
            path: /dev/net/tun
            type: CharDevice
