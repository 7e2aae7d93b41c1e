# The service's image, with Ray. From the repository's root:
#   docker build -f deploy/Dockerfile -t ded-stream .
#   docker build -f deploy/ray/Dockerfile -t ded-stream-ray .
FROM ded-stream

USER root
# KubeRay's probes call Ray's agent, which comes with `default`, by wget.
RUN apt-get update && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && pip install --no-cache-dir --constraint /usr/src/ded-stream/constraints.txt \
        "ray[default]==2.61.0"
# KubeRay may start Ray in a login shell, and Debian's /etc/profile then replaces the image's PATH.
RUN echo 'export PATH=/opt/ded-stream/bin:$PATH' > /etc/profile.d/ded-stream.sh
USER 10001:10001

ENV RAY_USAGE_STATS_ENABLED=0 RAY_worker_niceness=0 HOME=/tmp
