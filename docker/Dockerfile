# docker build -t fracfem -f docker/Dockerfile .
# mkdir -p results && docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/fracfem/results" fracfem
# For many ranks, docker run needs --shm-size: see docs/installation.md.
FROM mambaorg/micromamba:2 AS environment
USER root

# Behind a proxy, mount its CA bundle during the build and name it here.
ARG PIP_CERT
WORKDIR /source
COPY environment.yml ./
RUN micromamba create --yes --quiet ${PIP_CERT:+--ssl-verify "$PIP_CERT"} --prefix /opt/venv --file environment.yml \
    && micromamba clean --yes --quiet --force-pkgs-dirs
COPY pyproject.toml constraints.txt README.md scripts/conda_constraints.py ./
COPY fracfem fracfem
RUN /opt/venv/bin/python conda_constraints.py constraints.txt > held.txt \
    && /opt/venv/bin/python -m pip install --no-cache-dir --constraint held.txt .

FROM debian:trixie-slim

# PyVista draws through OSMesa. The compiler for the forms comes with DOLFINx.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 fracfem \
    && install -d -m 1777 /fracfem/results
WORKDIR /fracfem
COPY demos demos
COPY meshes meshes
COPY --from=environment /opt/venv /opt/venv
USER fracfem

# The caches go to /tmp so that any --user works. UCX_TLS keeps MPI off an RDMA device of the host.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp UCX_TLS=self,sm,tcp
VOLUME /fracfem/results
CMD ["mpirun", "-n", "2", "python", "demos/delta_gamma.py"]
