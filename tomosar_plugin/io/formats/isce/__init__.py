"""The merged folders of ISCE2's topsStack and stripmapStack."""
