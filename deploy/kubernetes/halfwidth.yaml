# Set the image and HALFWIDTH_BROKER, then: kubectl apply -f deploy/kubernetes/halfwidth.yaml
apiVersion: v1
kind: Service
metadata:
  name: halfwidth
  labels: {app.kubernetes.io/name: halfwidth}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # a worker that is restoring is still scraped
  selector: {app.kubernetes.io/name: halfwidth}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: halfwidth
  labels: {app.kubernetes.io/name: halfwidth}
spec:
  serviceName: halfwidth
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: halfwidth}
  template:
    metadata:
      labels: {app.kubernetes.io/name: halfwidth}
    spec:
      # A Service named halfwidth would set HALFWIDTH_PORT=tcp://..., which the worker reads as --port.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: halfwidth:0.1.0
          args: [worker]
          env:
            - {name: HALFWIDTH_BROKER, value: "kafka:9092"}
            - {name: HALFWIDTH_LOG_FORMAT, value: json}
          envFrom:
            - secretRef: {name: halfwidth, optional: true}  # such as HALFWIDTH_SASL_PASSWORD
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          # Not /readyz: a restart mends neither an absent broker nor a long restore.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}  # docs/operate.md has the rule
