# One image for the driver, the scheduler and the workers, whose versions must match.
# From the top of the repository: docker build --file deploy/Dockerfile --tag fieldmill:0.1.0 .

FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY configs configs
COPY engine engine
COPY pipeline pipeline
RUN python -m venv /opt/fieldmill \
    && /opt/fieldmill/bin/pip install --no-cache-dir --constraint constraints.txt ".[s3]"

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 fieldmill \
    && useradd --no-log-init --uid 10001 --gid 10001 --create-home --home-dir /work fieldmill
COPY --from=build /opt/fieldmill /opt/fieldmill
# With the caches in /tmp, the rest of the file system can be read-only.
ENV PATH=/opt/fieldmill/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib
# By number, which lets Kubernetes check runAsNonRoot.
USER 10001:10001
WORKDIR /work
ENTRYPOINT ["fieldmill"]
CMD ["--help"]
