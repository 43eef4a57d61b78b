# From the repository's root:  docker build -f deploy/Dockerfile -t subreach .
FROM python:3.11-slim

# KubeRay's health probes call wget, and Ray's cluster launcher calls rsync and ssh.
RUN apt-get update && apt-get install --yes --no-install-recommends wget rsync openssh-client \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/subreach
RUN pip install --no-cache-dir --constraint /opt/subreach/constraints.txt "/opt/subreach[cluster]"

# Numba keeps machine code per processor model. A common baseline lets every node use what is compiled here.
# On ARM, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" SUBREACH_CACHE=/var/cache/subreach RAY_USAGE_STATS_ENABLED=0
RUN python /opt/subreach/deploy/warm_cache.py && chmod -R a+rwX /var/cache/subreach

RUN useradd --create-home subreach
USER subreach
WORKDIR /home/subreach
CMD ["subreach", "--help"]
