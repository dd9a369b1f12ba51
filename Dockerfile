FROM python:3.11-slim-bookworm AS base
WORKDIR /app
COPY requirements/run.txt requirements/run.txt
RUN pip install --no-cache-dir -r requirements/run.txt
COPY setup.cfg pyproject.toml README.md LICENSE ./
COPY controller controller
RUN pip install --no-cache-dir --no-deps .
COPY topologies topologies
ENTRYPOINT ["hitless"]

FROM base AS mininet
RUN apt-get update \
    && apt-get install -y --no-install-recommends mininet openvswitch-switch ethtool iproute2 \
    && rm -rf /var/lib/apt/lists/*

FROM base AS controller
RUN useradd --system --uid 10001 hitless && install -d -o hitless /var/lib/hitless
USER hitless
