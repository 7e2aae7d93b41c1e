# Build from the repository's root: docker build -f deploy/Dockerfile -t ded-stream .
FROM python:3.11.14-slim-bookworm

ENV PATH=/opt/ded-stream/bin:$PATH \
    XDG_CACHE_HOME=/var/cache/ded-stream

# The dependencies have a layer of their own, which a change to the source leaves alone.
COPY deploy/constraints.txt /usr/src/ded-stream/
RUN python3 -m venv /opt/ded-stream \
    && /opt/ded-stream/bin/pip install --no-cache-dir --only-binary :all: \
        --requirement /usr/src/ded-stream/constraints.txt

COPY pyproject.toml README.md LICENSE /usr/src/ded-stream/
COPY ded_stream /usr/src/ded-stream/ded_stream
COPY deploy/healthcheck.py /opt/ded-stream/
RUN pip install --no-cache-dir --constraint /usr/src/ded-stream/constraints.txt /usr/src/ded-stream \
    && chmod a+r /opt/ded-stream/healthcheck.py \
    && install -d -o 10001 -g 10001 /var/cache/ded-stream /var/lib/ded-stream

USER 10001:10001
WORKDIR /var/lib/ded-stream

# The demo compiles the service's kernels and the simulator's. Numba reads a cache only if it can
# also write there, hence this user. On another kind of CPU, a container compiles them again.
RUN ded-stream demo --duration 1s --http 127.0.0.1:0 \
    --listen tcp://127.0.0.1:0 --publish tcp://127.0.0.1:0

# Every interface of the container. What the host exposes is chosen when ports are published.
ENV DED_STREAM_LISTEN=tcp://0.0.0.0:5555 \
    DED_STREAM_PUBLISH=tcp://0.0.0.0:5556 \
    DED_STREAM_HTTP=0.0.0.0:8000
EXPOSE 5555 5556 8000

HEALTHCHECK --interval=10s --timeout=5s --start-period=3m \
    CMD ["python3", "/opt/ded-stream/healthcheck.py"]

ENTRYPOINT ["ded-stream"]
CMD ["serve"]
