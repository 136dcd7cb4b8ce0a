# For conda and Binder. tests/test_packaging.py keeps this in step with pyproject.toml.
name: instnb
channels:
  - conda-forge
dependencies:
  - python=3.12
  - ase>=3.23
  - h5netcdf>=1.3
  - h5py>=3.10
  - matplotlib-base>=3.8
  - numpy>=1.26
  - periodictable>=1.7
  - scipy>=1.12
  - tqdm>=4.66
  - xarray>=2024.6
  - jupyterlab
  - pip
  - pip:
      - -e .[book]
