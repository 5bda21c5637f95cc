# An array of three caches. It needs Kubernetes 1.30 or later, your own image and sites below, and this secret:
#
#   kubectl create secret generic coopcache \
#     --from-literal=array.secret=$(openssl rand -hex 32) --from-literal=admin.token=$(openssl rand -hex 32)
apiVersion: v1
kind: ConfigMap
metadata:
  name: coopcache
data:
  edge.yaml: |
    memory: 1GiB
    # A volume's root may hold lost+found, and the cache wants a directory to itself.
    disk: {dir: /var/cache/coopcache/objects, size: 16GiB}
    access_log: {file: "-", format: json}
    # trusted_proxies: [10.0.0.0/8]  # your ingress, if it ends TLS
    sites:
      - origins: ["http://origin:3000"]
---
# For clients. It leads only to members that are ready.
apiVersion: v1
kind: Service
metadata:
  name: coopcache
spec:
  selector: {app.kubernetes.io/name: coopcache}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# For members, which must find each other before they can be ready.
apiVersion: v1
kind: Service
metadata:
  name: coopcache-members
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: coopcache}
  ports:
    - {name: admin, port: 8081}
    - {name: peers, port: 7000}
    - {name: gossip-tcp, port: 7946}
    - {name: gossip-udp, port: 7946, protocol: UDP}
---
# Two members hold each object, so one at a time may go.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: coopcache
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: coopcache}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: coopcache
spec:
  serviceName: coopcache-members
  replicas: 3
  # After all have stopped, each needs the others to learn what it missed. Updates still go one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: coopcache}
  template:
    metadata:
      labels: {app.kubernetes.io/name: coopcache}
    spec:
      # The pause before the stop, 20 s for requests under way, 5 s for the handover, and time to close the disk.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: coopcache}
      containers:
        - name: coopcache
          image: coopcache:latest # built from deploy/Dockerfile
          args:
            - serve
            - -config=/etc/coopcache/edge.yaml
            - -listen=:8080
            - -admin=:8081
            - -admin-token-file=/etc/coopcache-secrets/admin.token
            - -secret-file=/etc/coopcache-secrets/array.secret
            # Pods' addresses are reused, so the name keeps this array apart from one in another namespace.
            - -array=$(POD_NAMESPACE)
            - -id=$(POD_NAME)
            # The brackets are for IPv6, and do no harm to IPv4.
            - -peer-listen=[$(POD_IP)]:7000
            - -gossip-listen=[$(POD_IP)]:7946
            - -join=coopcache-members:7946
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
          # Not /healthz, which fails while a new member copies its share, however long that takes.
          livenessProbe:
            tcpSocket: {port: admin}
            initialDelaySeconds: 10
          # The port closes at SIGTERM, so first let the Service stop sending to it.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          # The process holds its heap to about 2 GiB with these settings: see "Storage" in docs/command.md.
          resources:
            requests: {cpu: 500m, memory: 2560Mi}
            limits: {memory: 2560Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/coopcache, readOnly: true}
            - {name: secrets, mountPath: /etc/coopcache-secrets, readOnly: true}
            - {name: cache, mountPath: /var/cache/coopcache}
      volumes:
        - {name: config, configMap: {name: coopcache}}
        - {name: secrets, secret: {secretName: coopcache}}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
