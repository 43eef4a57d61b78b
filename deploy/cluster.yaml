# For Ray's cluster launcher on AWS, with the image pushed to your own registry:
#   RAY_AUTH_MODE=token ray get-auth-token --generate
#   ray up deploy/cluster.yaml
#   ray exec deploy/cluster.yaml 'subreach check polling -c capacity=24,speed=8 --epsilon 0.01 --address auto --workers 64'
#   ray down deploy/cluster.yaml
cluster_name: subreach
max_workers: 4

provider:
  type: aws
  region: eu-central-1
auth:
  ssh_user: ubuntu

docker:
  image: subreach:0.3.0
  container_name: subreach
  run_options: ["--env RAY_AUTH_MODE=token", "--env RAY_AUTH_TOKEN_PATH=/home/subreach/auth_token"]
file_mounts:
  /home/subreach/auth_token: ~/.ray/auth_token

head_node_type: head
available_node_types:
  head:  # holds and solves the sub-model, so it needs the memory
    resources: {CPU: 0}
    node_config: {InstanceType: r7a.4xlarge}
  worker:  # subreach asks for the CPUs that --workers names
    min_workers: 0
    max_workers: 4
    resources: {}
    node_config: {InstanceType: c7a.4xlarge}

setup_commands: []
head_setup_commands: ["pip install --user boto3"]
head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
