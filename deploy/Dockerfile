# One image for the scheduler, the workers and the jobs. Build it from the root of the repository:
#
#   docker build -f deploy/Dockerfile -t dist-escape:0.3.0 .
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
COPY pyproject.toml README.md LICENSE /src/
COPY dist_escape /src/dist_escape
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/src[s3]"
# Into the package's folder. The result serves every machine that has this kind of processor.
RUN /opt/venv/bin/dist-escape compile

FROM ${BASE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp escape
COPY --from=build /opt/venv /opt/venv
COPY deploy/jobs /opt/jobs
ENV PATH=/opt/venv/bin:/opt/jobs:/usr/local/bin:/usr/bin:/bin
# Nothing but /tmp and the data needs to be writable. Kernels for another processor are kept under HOME.
ENV HOME=/tmp PYTHONUNBUFFERED=1
# A number, because Kubernetes cannot tell from a name that the user is not root.
USER 10001:10001
WORKDIR /tmp
# Process 1 ignores a SIGTERM that it has no handler for, so the job must not be process 1.
ENTRYPOINT ["tini", "--"]
CMD ["dist-escape", "--help"]
