# From the root of the checkout: docker build -f conf/Dockerfile -t yamafs .

# The etcd that yamafs is tested with, for conf/kubernetes: add --target etcd, and tag it yamafs-etcd.
FROM debian:bookworm-slim AS etcd
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends etcd-client etcd-server \
    && rm -rf /var/lib/apt/lists/*
USER 10001:10001
CMD ["etcd"]

FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml setup.cfg README.md ./
COPY datanode datanode
COPY metadata metadata
COPY protocol protocol
COPY yamafs yamafs
RUN python -m venv /opt/yamafs && /opt/yamafs/bin/pip install --no-cache-dir ".[etcd,gateway]"

FROM python:3.11-slim-bookworm AS yamafs
COPY --from=build /opt/yamafs /opt/yamafs
# A new named volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --home-dir /var/lib/yamafs yamafs \
    && install -d -o yamafs -g yamafs -m 700 /var/lib/yamafs /var/lib/yamafs-join
USER 10001:10001
ENV PATH=/opt/yamafs/bin:$PATH
ENV YAMAFS_HOME=/var/lib/yamafs
ENV YAMAFS_GATEWAY_LISTEN=0.0.0.0:9870
VOLUME /var/lib/yamafs
EXPOSE 5040 5041 9870
CMD ["yamafs", "--no-console", "--listen", "0.0.0.0:5040"]
