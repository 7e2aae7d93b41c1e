# Eight shards on three workers of four CPUs, so that any one worker can be lost.
# It needs the KubeRay operator, the image from ./Dockerfile, and Ray's token:
#   kubectl create secret generic ded-stream-ray --from-literal=auth_token="$(openssl rand -hex 32)"
# Every pod that can reach these can send packets and read frames: see docs/deployment.md for keys.
# The HTTP API is read-only until you set DED_STREAM_TOKEN on the serve container.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ded-stream-state
spec:
  accessModes: [ReadWriteMany] # A shard resumes on whichever worker has room.
  resources:
    requests: {storage: 20Gi}
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: ded-stream
spec:
  rayVersion: "2.61.0"
  headGroupSpec:
    rayStartParams:
      num-cpus: "0" # Keeps shards off the head.
    template:
      metadata:
        labels: {app: ded-stream}
      spec:
        securityContext: {fsGroup: 10001}
        containers:
          - name: ray-head
            image: ded-stream-ray
            env: &ray-environment
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom:
                  secretKeyRef: {name: ded-stream-ray, key: auth_token}
            resources:
              limits: {cpu: "1", memory: 4Gi}
            volumeMounts:
              - &ray-files {name: ray-files, mountPath: /tmp/ray}
          # Ray's drivers run on one of its nodes, so the service shares the head's pod.
          - name: serve
            image: ded-stream-ray
            command: [/opt/ded-stream/bin/ded-stream]
            args: [serve, --cluster, auto, --shards, "8", --state, /var/lib/ded-stream]
            env: *ray-environment
            livenessProbe:
              httpGet: {path: /healthz, port: 8000}
              initialDelaySeconds: 120
            resources:
              limits: {cpu: "2", memory: 2Gi}
            volumeMounts:
              - *ray-files
              - &state {name: state, mountPath: /var/lib/ded-stream}
        volumes:
          - {name: ray-files, emptyDir: {}}
          - &state-volume
            name: state
            persistentVolumeClaim: {claimName: ded-stream-state}
  workerGroupSpecs:
    - groupName: shards
      replicas: 3
      minReplicas: 3
      maxReplicas: 3
      rayStartParams: {}
      template:
        spec:
          securityContext: {fsGroup: 10001}
          containers:
            - name: ray-worker
              image: ded-stream-ray
              env: *ray-environment
              resources:
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts: [*state]
          volumes: [*state-volume]
---
apiVersion: v1
kind: Service
metadata:
  name: ded-stream
spec:
  selector: {app: ded-stream}
  ports:
    - {name: listen, port: 5555}
    - {name: publish, port: 5556}
    - {name: http, port: 8000}
