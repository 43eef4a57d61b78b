# kubectl apply -f deploy/rayjob.yaml, with KubeRay installed and the image pushed to your own registry.
# The store is in S3 and the job resumes from it, so a retry after losing the head goes on from the last round.
# The secret subreach-s3 holds AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_DEFAULT_REGION.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: subreach
spec:
  entrypoint: >-
    subreach check polling -c stations=6,job_types=6,capacity=1000,speed=3
    -p 'Pmax=? [F<=2 q1<=capacity-13]' --epsilon 0.01
    --address auto --store s3://my-bucket/polling --resume --json
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head's cores are for solving
      template:
        spec:
          containers:
            - name: head
              image: subreach:0.3.0
              envFrom:
                - secretRef: {name: subreach-s3}
              resources:
                requests: {cpu: "8", memory: 32Gi}
                limits: {cpu: "8", memory: 32Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 1
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: subreach:0.3.0
                envFrom:
                  - secretRef: {name: subreach-s3}
                resources:
                  requests: {cpu: "4", memory: 8Gi}
                  limits: {cpu: "4", memory: 8Gi}
