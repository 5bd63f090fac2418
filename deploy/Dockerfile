# From the repository's root: docker build -f deploy/Dockerfile -t halfwidth:0.1.0 .
FROM python:3.11.13-slim-bookworm AS build
# For any dependency that has no wheel for this platform.
RUN apt-get update && apt-get install -y --no-install-recommends build-essential
WORKDIR /source
COPY LICENSE README.md pyproject.toml requirements.lock ./
COPY stream stream
RUN python -m venv /opt/halfwidth \
    && /opt/halfwidth/bin/pip install --no-cache-dir --constraint requirements.lock '.[avro,msk,protobuf]'

FROM python:3.11.13-slim-bookworm
RUN useradd --uid 10001 --user-group --home-dir /data --no-create-home halfwidth \
    && install -d -o halfwidth -g halfwidth /data
COPY --from=build /opt/halfwidth /opt/halfwidth
ENV PATH=/opt/halfwidth/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    HALFWIDTH_DATA_DIR=/data/worker \
    HALFWIDTH_HOST=0.0.0.0
# A number, so that Kubernetes can check runAsNonRoot.
USER 10001:10001
WORKDIR /data
EXPOSE 9464
ENTRYPOINT ["halfwidth"]
CMD ["worker"]
