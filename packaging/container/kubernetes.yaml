# Three replicas, each on its own node and volume. docs/containers.md has the steps.
apiVersion: v1
kind: Service
metadata:
  name: eyewall
spec:
  clusterIP: None
  # A replica is ready only once it has found the others, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: eyewall}
  ports:
    - {name: control, port: 7400}
    - {name: http, port: 7480}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: eyewall
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: eyewall}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: eyewall
spec:
  serviceName: eyewall
  replicas: 3
  # One replica alone never becomes ready, so starting them in order would wait for ever.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: eyewall}
  template:
    metadata:
      labels: {app.kubernetes.io/name: eyewall}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: eyewall}
      securityContext:
        runAsNonRoot: true
        fsGroup: 7400
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: eyewall
          image: eyewall # your own build, from where your nodes can pull it
          imagePullPolicy: IfNotPresent
          args: [eyewall-volume, serve, --listen, 0.0.0.0, --http, "0.0.0.0:7480"]
          ports:
            - {name: control, containerPort: 7400}
            - {name: http, containerPort: 7480}
          # A day, for the folder to be sent or a long log to be replayed.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 43200
          # It ignores the quorum: restarting the survivors would not bring one back.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: "2", memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/eyewall}
            - {name: client, mountPath: /etc/eyewall}
      volumes:
        - name: client
          secret: {secretName: eyewall-client, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
