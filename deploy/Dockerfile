# One image for the driver, the scheduler and the workers. From the repository's root:
#   docker build -f deploy/Dockerfile -t cyclicdist .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY cyclicdist /source/cyclicdist
COPY experiments /source/experiments
RUN pip install --no-cache-dir "/source[dashboard,s3]" && useradd --create-home --uid 1000 study

# Kernels compile on first use, for the processor at hand, into this user's cache.
USER 1000
WORKDIR /home/study
CMD ["cyclicdist", "--help"]
